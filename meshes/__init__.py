"""Bundled gmsh geometries."""
