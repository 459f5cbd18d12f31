"""Reference problems that make training data."""
