"""Runs a user's own solver from a better start."""
