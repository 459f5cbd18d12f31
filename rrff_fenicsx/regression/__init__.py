"""Regression on arrays. Never imports DOLFINx. Internal."""
