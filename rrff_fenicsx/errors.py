"""The errors and warnings that users can catch or filter."""


class InputError(ValueError):
    """Data, a file or an argument cannot be used. The message says why, and what to change."""


class NotFittedError(InputError, AttributeError, RuntimeError):
    """A model was used before ``fit``."""


class ConvergenceError(RuntimeError):
    """A solver did not converge."""


class ExtrapolationWarning(UserWarning):
    """An input lies far from the training data, so its prediction and error bound are unsafe."""


class NonFiniteError(InputError):
    """A sample has NaN or infinite values."""
