"""What ``Accelerator`` learns, and how it chooses among its stages. Internal."""
