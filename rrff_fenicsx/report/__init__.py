"""One page that says how good a model is, where it is wrong, and whether more samples help."""
