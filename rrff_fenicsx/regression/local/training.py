"""Learns the local correction from the global model's leave-one-out residuals."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from rrff_fenicsx.parallel.collective import on_root, sum_over_ranks
from rrff_fenicsx.parallel.progress import step
from rrff_fenicsx.regression.local.cloud import Cloud
from rrff_fenicsx.regression.local.correction import Correction, CorrectionState
from rrff_fenicsx.regression.local.network import Network, train

if TYPE_CHECKING:
    from mpi4py import MPI


FEWEST_SAMPLES = 16
MOST_ROUNDS = 3
_MOST_INPUT_CHANNELS = 6
# A network that learns from noise passes some on, which shows in the gradient.
_PASSES = 1
# For 1, 2, and more components. On few nodes the widest network costs little more.
_WIDTHS, _MANY_NODES = (24, 32, 48), 1000
_TRAINING_NODES = 160_000
# A round must lower the validation error by the first share, and by the second to earn another.
_WORTH_KEEPING, _WORTH_REPEATING = 0.005, 0.04


class Examples(NamedTuple):
    """Samples that the global model predicted without their outputs, one a row.

    The first ``unseen`` are never trained on.
    """

    inputs: np.ndarray
    predictions: np.ndarray
    outputs: np.ndarray
    unseen: int


def example_counts(n_held: int, n_values: int) -> tuple[int, int]:
    """How many samples to use, and how many of them to keep unseen.

    Every node is an example, so a fine mesh needs fewer samples.
    """
    wanted = max(280_000 // n_values, min(200, 2_000_000 // n_values), 28)
    count = min(n_held, wanted + min(2 * wanted // 3, 300))
    return count, min(max(3 * count // 10, count - wanted), 300)


def learn_correction(
    output_field: int,
    inputs: list[Cloud],
    outputs: list[Cloud],
    examples: Examples,
    profile: np.ndarray,
    noisy: bool,
    rounds: int,
    seed: int,
    comm: MPI.Comm | None,
) -> Correction | None:
    """Add rounds while validation error falls, correcting the predictions in place. Collective."""
    state = _blank_state(output_field, inputs, outputs, examples, comm)
    if state is None:
        return None
    state.passes = _PASSES if noisy else 0
    correction = Correction(state, inputs, outputs, profile, comm)
    U, P, V, held = examples
    errors = _errors(correction, P[:held] - V[:held], comm)
    spread = _errors(correction, V[:held] - profile[0], comm)
    for round_ in range(rounds if errors.mean() > 1e-5 * spread.mean() else 0):
        step(f"training the local correction, round {round_ + 1}")
        network = _fit_round(
            correction, Examples(U[held:], P[held:], V[held:], 0), seed + round_, comm
        )
        trial = P[:held].copy()
        correction.apply(U[:held], trial, [network])
        corrected = _errors(correction, trial - V[:held], comm)
        gains = (errors - corrected) / errors.mean()
        if gains.mean() < max(_WORTH_KEEPING, gains.std() / np.sqrt(held)):
            break
        state.networks.append(network)
        P[:held], errors = trial, corrected
        correction.apply(U[held:], P[held:], [network])
        if gains.mean() < _WORTH_REPEATING:
            break
    return correction if state.networks else None


def _fit_round(
    correction: Correction, examples: Examples, seed: int, comm: MPI.Comm | None
) -> Network:
    (U, P, V, _), cloud = examples, correction.target
    volume, count = sum_over_ranks(comm, np.array([cloud.volumes.sum(), len(cloud.ids)]))
    # Mostly by volume, as the L2 error counts nodes, without starving the refined regions.
    chances = (0.75 * cloud.volumes / volume + 0.25 / count) * _TRAINING_NODES / len(P)
    parts = []
    for batch in correction.batches(len(P)):
        tickets = _uniform(cloud.ids[:, None] * len(P) + np.arange(len(P))[batch], seed)
        drawn = np.flatnonzero(tickets < chances[:, None])
        order = (tickets / np.minimum(chances, 1)[:, None]).ravel()[drawn]
        features = correction.features(U[batch], P[batch]).take(drawn, axis=1)
        targets = correction.standardised(V[batch] - P[batch]).take(drawn, axis=1)
        parts.append(np.hstack([order[:, None], targets.T, features.T]))
    everyone = [parts] if comm is None else comm.gather(parts)
    del parts

    def fit() -> Network:
        assert everyone is not None
        rows = np.vstack([part for rank in everyone for part in rank])
        everyone.clear()
        rows, n_targets = rows[np.argsort(rows[:, 0])], len(correction.state.output_channels)
        width = _WIDTHS[-1] if count < _MANY_NODES else _WIDTHS[min(n_targets, len(_WIDTHS)) - 1]
        return train(rows[:, 1 + n_targets :], rows[:, 1 : 1 + n_targets], width, seed)

    return on_root(comm, fit)


def _uniform(keys: np.ndarray, seed: int) -> np.ndarray:
    """A random number in [0, 1) that depends on its key alone, not on the partition (SplitMix)."""
    x = (keys.astype(np.uint64) + np.uint64((seed + 1 << 40) % 2**63)) * np.uint64(
        0x9E3779B97F4A7C15
    )
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        x = (x ^ (x >> np.uint64(shift))) * np.uint64(factor)
    return (x >> np.uint64(11)) / 2.0**53


def _errors(correction: Correction, differences: np.ndarray, comm: MPI.Comm | None) -> np.ndarray:
    """Each component counts in units of its own spread."""
    cloud, state = correction.target, correction.state
    channels = cloud.channels(differences)[state.output_channels]
    weights = state.levels[len(state.input_channels) :, 1] ** -2.0
    squares = weights @ np.einsum("cnb,cnb,n->cb", channels, channels, cloud.volumes)
    return np.sqrt(sum_over_ranks(comm, squares))


def _blank_state(
    output_field: int,
    inputs: list[Cloud],
    outputs: list[Cloud],
    examples: Examples,
    comm: MPI.Comm | None,
) -> CorrectionState | None:
    target = outputs[output_field]
    corners = [target.points.min(axis=0, initial=np.inf), -target.points.max(0, initial=-np.inf)]
    box = np.min([corners] if comm is None else comm.allgather(corners), axis=0) * [[1], [-1]]
    predicted = _varying_channels(target, examples.predictions, comm)
    if not predicted or not (box[1] > box[0]).any():
        return None
    read = [
        (i, *channel)
        for i, cloud in enumerate(inputs)
        if cloud.points.shape[1] == box.shape[1]
        for channel in _varying_channels(cloud, examples.inputs, comm)
    ][:_MOST_INPUT_CHANNELS]
    return CorrectionState(
        output_field,
        input_channels=np.array([channel[:2] for channel in read], dtype=int).reshape(-1, 2),
        output_channels=np.array([channel[0] for channel in predicted]),
        levels=np.array([channel[-2:] for channel in [*read, *predicted]]),
        box=box,
    )


def _varying_channels(
    cloud: Cloud, rows: np.ndarray, comm: MPI.Comm | None
) -> list[tuple[int, float, float]]:
    """The index, mean and standard deviation of each component that is not constant."""
    channels = cloud.channels(rows)
    count = sum_over_ranks(comm, np.array([channels[0].size]))[0]
    means = sum_over_ranks(comm, channels.sum(axis=(1, 2))) / count
    squares = [np.sum((channel - mean) ** 2) for channel, mean in zip(channels, means, strict=True)]
    deviations = np.sqrt(sum_over_ranks(comm, np.array(squares)) / count)
    varying = deviations > 1e-12 * np.maximum(np.abs(means), 1e-3 * deviations.max())
    return [(int(i), means[i], deviations[i]) for i in np.flatnonzero(varying)]
