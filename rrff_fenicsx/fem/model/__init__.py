"""A fitted model on function spaces: one pipeline for each part of the output."""
