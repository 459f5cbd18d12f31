"""Error bounds, and unusual inputs."""
