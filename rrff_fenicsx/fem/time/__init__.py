"""Samples that are histories: one value for each of a list of times."""
