"""Values from one space, mesh or set of points to another."""
