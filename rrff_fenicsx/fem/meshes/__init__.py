"""Meshes and their geometry."""
