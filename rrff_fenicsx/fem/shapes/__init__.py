"""Samples that each have their own geometry, carried to one reference mesh and back."""
