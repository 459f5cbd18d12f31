"""Cells as files have them, and the meshes of one cell type that DOLFINx takes in their place."""
