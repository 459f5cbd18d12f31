"""The times of a history, and runs brought onto them."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from rrff_fenicsx.errors import InputError

Step = tuple[float | None, np.ndarray]


def checked_times(times: Any) -> np.ndarray:
    values = np.asarray(times)
    if values.dtype.kind not in "fiu" or values.ndim != 1 or len(values) < 2:
        raise InputError(f"times must be a list of at least two numbers, not {times!r}.")
    values = values.astype(float)
    if not (np.isfinite(values).all() and (np.diff(values) > 0).all()):
        raise InputError("times must be finite, and each later than the one before.")
    return values


def checked_moments(t: Any, times: np.ndarray | None) -> np.ndarray:
    """The ``t`` of ``predict``: one time, or a list of them, within the model's."""
    if times is None:
        raise InputError("t applies to a model whose output is a trajectory. This one's is not.")
    values = np.asarray(t)
    if values.dtype.kind not in "fiu" or values.ndim > 1 or not values.size:
        raise InputError(f"t must be a number or a list of numbers, not {t!r}.")
    if not ((times[0] - slack(times) <= values) & (values <= times[-1] + slack(times))).all():
        raise InputError(f"t must lie within the model's times, {times[0]:g} to {times[-1]:g}.")
    return values.astype(float)


def trapezoid_weights(times: np.ndarray) -> np.ndarray:
    """They sum to one, so a history's norm is its root mean square over time."""
    return np.convolve(np.diff(times), [0.5, 0.5]) / (times[-1] - times[0])


def slack(times: np.ndarray) -> float:
    """Times this close are the same: sums of steps drift, and files round them."""
    return min(1e-6 * abs(times).max(), 0.05 * np.diff(times).min())


def at_times(steps: Iterable[Step], times: np.ndarray, name: str) -> Iterator[np.ndarray]:
    """One row for each of ``times``, from steps that all have a time of their own, or none has.

    Between its steps a run is the cubic through the four nearest, so that only four are held.
    """
    window: deque[tuple[float, np.ndarray]] = deque(maxlen=4)
    near, count, done = slack(times), 0, 0
    for count, (time, row) in enumerate(steps, 1):
        if count == 1:
            timed = time is not None
        if timed != (time is not None):
            raise InputError(f"{name} mixes steps with a time and steps without.")
        if time is None:
            if count > len(times):
                raise _miscounted(name, "more than that", times)
            yield row
            continue
        if window and not time > window[-1][0]:
            raise InputError(f"{name} has the time {time:g} after {window[-1][0]:g}.")
        if not window and not time <= times[0] + near:
            raise InputError(f"{name} starts at {time:g}, after the first of times, {times[0]:g}.")
        window.append((time, row))
        while len(window) == 4 and done < len(times) and times[done] <= window[2][0]:
            yield _between(window, times[done], near)
            done += 1
    if not window:
        if count < len(times):
            raise _miscounted(name, count, times)
        return
    if window[-1][0] < times[-1] - near:
        raise InputError(
            f"{name} ends at {window[-1][0]:g}, before the last of times, {times[-1]:g}."
        )
    yield from (_between(window, time, near) for time in times[done:])


def _between(window: deque[tuple[float, np.ndarray]], time: float, near: float) -> np.ndarray:
    own = np.array([t for t, _ in window])
    nearest = int(abs(own - time).argmin())
    base = window[nearest][1]
    if abs(own[nearest] - time) <= near:
        return base
    # Steps that almost coincide would amplify their rounding.
    gap = 1e-3 * abs(own[nearest] - time)
    used = [nearest]
    for i in np.argsort(abs(own - time)):
        used += [i] * bool(abs(own[used] - own[i]).min() > gap)
    result = base.copy()
    for i in used[1:]:
        others = own[[j for j in used if j != i]]
        result += np.prod((time - others) / (own[i] - others)) * (window[i][1] - base)
    return result


def _miscounted(name: str, count: object, times: np.ndarray) -> InputError:
    return InputError(
        f"{name} must have a step for each of the {len(times)} times, but has {count}. A run with "
        "steps of its own gives pairs (t, value)."
    )
