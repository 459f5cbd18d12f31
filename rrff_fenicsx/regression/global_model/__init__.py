"""The map between whole vectors, with its scales, modes and kernels chosen from the data."""
