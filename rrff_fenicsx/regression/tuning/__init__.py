"""``AutoRRFF``, and how it chooses from the data."""
