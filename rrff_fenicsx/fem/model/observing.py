"""Cuts a distributed model down to an ``Observer``, which every rank then holds."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.model.fitted import FittedModel, Head
from rrff_fenicsx.fem.model.pipeline_side import NumberPart, PipelineSide
from rrff_fenicsx.fem.model.sensors import sensor_matrix, whole_places
from rrff_fenicsx.fem.spaces.layout import SpaceLayout
from rrff_fenicsx.fem.spaces.parts import as_parts
from rrff_fenicsx.parallel.collective import require_same, shared_errors, sum_over_ranks
from rrff_fenicsx.regression.global_model.decoding import Decoder
from rrff_fenicsx.regression.global_model.encoding import Encoder
from rrff_fenicsx.regression.reduction.pod import InnerProduct
from rrff_fenicsx.regression.sensors.observer import HistoryInput, InputVector, Observer
from rrff_fenicsx.regression.sensors.readout import Readout, WholeSide

_SKETCH_NODES = 1000


def observer(model: FittedModel, sensors: Any, t: np.ndarray | None) -> Observer:
    """Histories are read at ``t``, or at all their times. Collective."""
    structure, comm = model.outputs.structure, model.outputs.comm
    with shared_errors(comm):
        given = structure.split(sensors, "The sensors", optional=True)
        if all(own is None for own in given):
            raise InputError("There are no sensors. Pass points or linear forms.")
    require_same(comm, [own is None for own in given], "the sensors")
    inputs, readouts, pairs = _input_vector(model.inputs), [], []
    for head, own, title in zip(model.heads, given, structure.titles("sensors"), strict=True):
        if own is not None:
            readouts.append(_readout(head, model.inputs, *_readings(head, own, title, t)))
            pairs.append(bool(head.side.layout.is_complex))
    return Observer(inputs, readouts, pairs)


def _input_vector(side: PipelineSide) -> InputVector:
    sizes, sources, labels, histories = list[int](), list[int](), dict[int, str](), []
    for part in side.parts:
        start = sum(sizes)
        if isinstance(part, NumberPart):
            for entry, category in enumerate(part.categories):
                labels |= {len(sources) + i: label for i, label in enumerate(category)}
                sources += [start + entry] * (len(category) or 1)
            sizes.append(len(part.categories))
            continue
        entries, size = _entries(part.step)
        starts = start + size * np.arange(len(part.times) if part.reduced else 1)
        entries = np.where(entries < 0, -1, entries + starts[:, None])
        if part.reduced:
            histories.append(HistoryInput(len(sources), entries, _duals(part)))
        sources += [-1] * part.size if part.reduced else entries[0].tolist()
        sizes.append(size * len(starts))
    names = as_parts(side.layout).structure.names
    return InputVector(dict(zip(names, sizes, strict=True)), np.array(sources), labels, histories)


def _entries(step: Any) -> tuple[np.ndarray, int]:
    """The user's entry for each value in whole order, or -1 for a zero, and how many there are."""
    if not isinstance(step, SpaceLayout):
        return np.arange(step.size), step.size
    if not step.nodal:
        raise InputError("observe takes DOF values, so it needs Lagrange or DG input spaces.")
    dofmap = step.space.dofmap
    first = dofmap.index_map.local_range[0] * dofmap.index_map_bs
    dofs = np.concatenate([x for f in step.fields for x in step.comm.allgather(first + f.dofs)])
    entries = np.column_stack([dofs, np.full_like(dofs, -1)])[:, : 1 + step.is_complex].ravel()
    return entries, dofmap.index_map.size_global * dofmap.index_map_bs


def _duals(history: Any) -> list[tuple[np.ndarray, np.ndarray]]:
    """Of each quantity's modes, in time and in space."""
    step, places, found = history.step, _step_places(history.step), []
    for modes in history.modes:
        in_space = np.zeros((len(modes.space), step.size))
        in_space[:, places] = step.inner.duals(modes.space)
        found.append((modes.time * history.weights, sum_over_ranks(step.inner.comm, in_space)))
    return found


def _step_places(step: Any) -> np.ndarray:
    """Every rank holds all of a step's numbers."""
    return whole_places(step) if step.clouds else np.arange(step.size)


def _readings(
    head: Head, sensors: Any, title: str, t: np.ndarray | None
) -> tuple[sp.csr_array, np.ndarray, np.ndarray]:
    """The matrix and the offset that give them from the pipeline's vector, and their deviations."""
    side, layout, error = head.side, head.side.layout, head.pipeline.decoder.error
    matrix = sensor_matrix(PipelineSide(layout.step, "output"), sensors, title)
    matrix.eliminate_zeros()
    if not layout.reduced:
        errors = sum_over_ranks(side.comm, abs(matrix[:, whole_places(side)]) @ error)
        return matrix, np.zeros(len(errors)), errors
    times = None if t is None else np.atleast_1d(t)
    dense, offset = layout.readings(matrix[:, _step_places(layout.step)], times)
    squares = sum_over_ranks(side.comm, dense[:, layout.columns] ** 2 @ error**2)
    return sp.csr_array(dense), offset, np.sqrt(squares)


def _readout(
    head: Head, inputs: PipelineSide, matrix: sp.csr_array, offset: np.ndarray, errors: np.ndarray
) -> Readout:
    pipeline, side = head.pipeline, head.side
    core, encoder, places = pipeline.core, pipeline.encoder, whole_places(side)
    mine = matrix[:, places]
    if inputs.clouds:
        at, everything = whole_places(inputs), np.arange(inputs.size)
        encoder = Encoder(**_columns(vars(encoder), inputs, at, everything))
    # The coordinates that the model does not predict play no part.
    rank = core.model.predict(core.inputs[:1]).shape[1]
    tables = vars(pipeline.decoder) | {"modes": pipeline.decoder.modes[:rank]}

    used = np.arange(side.size) if core.corrections else np.union1d(matrix.indices, [0])
    labels = np.unique(np.concatenate(side.comm.allgather(np.unique(tables["labels"]))))
    if core.corrections or core.scale.pointwise or len(used) <= len(labels) * matrix.shape[0]:
        decoder, matrix = Decoder(**_columns(tables, side, places, used)), matrix[:, used]
    else:
        decoder = _summed(Decoder(**tables), mine, labels, side)
        matrix = sp.hstack([sp.eye_array(matrix.shape[0])] * len(labels), format="csr")
    sides = _whole(inputs), _whole(side) if core.corrections else WholeSide(InnerProduct(0))
    sketch, volumes = _sketch(tables, side, places)
    return Readout(encoder, core, decoder, sides, matrix, offset, errors, sketch, volumes)


def _columns(
    tables: dict[str, np.ndarray], side: PipelineSide, places: np.ndarray, wanted: np.ndarray
) -> dict[str, np.ndarray]:
    """Some sorted columns, in whole order, of tables that are spread over the ranks."""
    own, found = np.isin(places, wanted), {}
    for name, table in tables.items():
        found[name] = np.zeros((*table.shape[:-1], len(wanted)))
        found[name][..., np.searchsorted(wanted, places[own])] = table[..., own]
        sum_over_ranks(side.comm, found[name])
    return found


def _summed(
    decoder: Decoder, matrix: sp.csr_array, labels: np.ndarray, side: PipelineSide
) -> Decoder:
    """One column for each reading and each scale, since a scale is then just a factor."""
    split = sp.vstack([matrix @ sp.diags_array(1.0 * (decoder.labels == k)) for k in labels])
    mean, modes = (
        sum_over_ranks(side.comm, np.ascontiguousarray((split @ table.T).T))
        for table in (decoder.mean, decoder.modes)
    )
    return Decoder(
        mean, np.ones_like(mean), np.ones_like(mean), modes, labels.repeat(matrix.shape[0])
    )


def _sketch(
    tables: dict[str, np.ndarray], side: PipelineSide, places: np.ndarray
) -> tuple[Decoder, np.ndarray]:
    volumes = np.concatenate([cloud.volumes.repeat(cloud.components) for cloud in side.clouds])
    ids = np.concatenate([cloud.ids.repeat(cloud.components) for cloud in side.clouds])
    share = min(1, _SKETCH_NODES * max(cloud.components for cloud in side.clouds) / side.size)
    # The golden ratio spreads the nodes evenly, and falls into step with no grid.
    chosen = places[ids * 0.6180339887498949 % 1 < share]
    wanted = np.sort(np.concatenate(side.comm.allgather(chosen)))
    found = _columns(tables | {"volumes": volumes / share}, side, places, wanted)
    volumes = found.pop("volumes")
    return Decoder(**found), volumes


def _whole(side: PipelineSide) -> WholeSide:
    clouds, start = [], 0
    for cloud in side.clouds:
        points, volumes, ids = (
            np.concatenate(side.comm.allgather(x)) for x in (cloud.points, cloud.volumes, cloud.ids)
        )
        clouds.append(replace(cloud, points=points, volumes=volumes, ids=ids, start=start))
        start = clouds[-1].columns.stop
    return WholeSide(InnerProduct(side.size), clouds)
