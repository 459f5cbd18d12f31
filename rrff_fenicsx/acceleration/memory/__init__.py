"""What is learned of a problem. It holds no live solver, so a rebuilt one can take it over."""
