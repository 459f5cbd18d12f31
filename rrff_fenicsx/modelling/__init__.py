"""The jobs of a ``Surrogate``: training, predicting on one mesh or on many, and pickling."""
