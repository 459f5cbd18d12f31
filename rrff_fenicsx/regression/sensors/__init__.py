"""Models of a few readings of a prediction, in arrays alone."""
