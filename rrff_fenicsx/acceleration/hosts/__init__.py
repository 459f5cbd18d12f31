"""Solvers of each kind, behind one protocol."""
