"""Makes datasets from problems. Internal."""
