"""The only clock, the thresholds, and the decisions that rest on them."""
