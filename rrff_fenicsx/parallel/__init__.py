"""Ranks, threads and memory. Needs no DOLFINx."""
