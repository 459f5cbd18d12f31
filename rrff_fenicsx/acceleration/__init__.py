"""What ``Accelerator`` learns, and how it chooses among its stages. Internal."""

import logging

logging.getLogger(__name__).addHandler(logging.NullHandler())
