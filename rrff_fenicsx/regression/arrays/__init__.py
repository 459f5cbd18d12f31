"""Checks, products and error measures on plain arrays."""
