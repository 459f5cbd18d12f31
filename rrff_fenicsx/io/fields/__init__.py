"""Fields that other programs saved with their meshes."""
