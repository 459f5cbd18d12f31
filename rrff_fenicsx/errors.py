"""The errors and warnings that users can catch or filter, and the wording of messages."""

import sys
import warnings
from types import FrameType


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


def warn_user(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line that called into this package, however deep the cause lies."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith(f"{__package__}."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def counted(count: int, noun: str) -> str:
    """Such as ``1 point`` or ``49 points``."""
    return f"{count} {noun}{'' if count == 1 else 's'}"
