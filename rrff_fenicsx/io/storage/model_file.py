"""Model files."""

from __future__ import annotations

import json
from typing import Any, NamedTuple

from mpi4py import MPI

import h5py
import numpy as np

from rrff_fenicsx.fem.model.fitted import FittedModel, Head
from rrff_fenicsx.fem.model.pipeline_side import PipelineSide
from rrff_fenicsx.fem.spaces.parts import Structure, as_parts
from rrff_fenicsx.io.storage.container import PathLike, Writer, damage_reported, read_rows, reading
from rrff_fenicsx.io.storage.space_records import read_spaces, write_spaces
from rrff_fenicsx.io.storage.state import read_state, to_json, write_state
from rrff_fenicsx.regression.global_model.auto import AutoRRFF
from rrff_fenicsx.regression.methods.kernel_ridge import KernelRidge
from rrff_fenicsx.regression.methods.rrff import RRFF
from rrff_fenicsx.regression.pipeline.model import Core, Decoder, Encoder, Pipeline

REGRESSORS: dict[str, type] = {"AutoRRFF": AutoRRFF, "RRFF": RRFF, "KernelRidge": KernelRidge}


class StoredModel(NamedTuple):
    """A model, and what it takes to fit it again.

    Attributes:
        options: The keyword arguments of ``Surrogate`` that are JSON data.
    """

    model: FittedModel
    regressor: Any
    options: dict[str, Any]
    metadata: dict[str, Any]


def write_model(path: PathLike, stored: StoredModel, *, cores: bool = True) -> None:
    """Collective. Without ``cores``, the file lacks all that is the same on every rank."""
    model = stored.model
    for head in model.heads if cores else ():
        head.pipeline.expansion("Saving")
    name = next((n for n, kind in REGRESSORS.items() if isinstance(stored.regressor, kind)), None)
    recipe: dict[str, Any] = stored.options | {
        "regressor": name or "AutoRRFF",
        "parameters": stored.regressor.get_params() if name else {},
    }
    facts = {"recipe": recipe, "categories": model.inputs.categories, "metadata": stored.metadata}
    with Writer(path, "model", model.outputs.comm) as writer:
        write_spaces(writer, (model.inputs.layout, model.outputs))
        writer.run(lambda file: file.attrs.update({key: to_json(facts[key]) for key in facts}))
        for group, head in zip(head_groups(model.outputs.structure), model.heads, strict=True):
            _write_head(writer, group, head, model.inputs, cores)


def read_model(
    path: PathLike, spaces: tuple[Any, Any], comm: MPI.Comm | None, cores: list[Core] | None = None
) -> StoredModel:
    """Collective. ``cores`` are for a file that was written without them."""
    inputs, outputs = read_spaces(path, "model", spaces, comm)
    layouts, found = as_parts(outputs.layout), []
    with reading(path, "model", layouts.comm) as file:
        options = json.loads(file.attrs["recipe"])
        regressor = REGRESSORS[options.pop("regressor")](**options.pop("parameters"))
        metadata = dict(json.loads(file.attrs.get("metadata", "{}")))
        seen = PipelineSide(
            inputs.layout, "input", json.loads(file.attrs.get("categories", "null"))
        )
        for i, name in enumerate(head_groups(layouts.structure)):
            group, side = file[name], PipelineSide(layouts.parts[i], "output")
            core = read_state(group, "core") if cores is None else cores[i]
            encoder = Encoder(**_read_tables(group["encoder"], seen, inputs.parts, "duals"))
            decoder = Decoder(**_read_tables(group["decoder"], side, [outputs.parts[i]], "modes"))
            # Arrays that do not fit together fail here, not in a later prediction.
            decoder(core.model.predict(np.zeros((1, len(encoder.duals)))))
            found.append((encoder, core, decoder, side))
    with damage_reported(path):
        heads = [Head(Pipeline(e, c, d, (seen, side)), side) for e, c, d, side in found]
    return StoredModel(FittedModel(seen, layouts, heads), regressor, options, metadata)


def head_groups(outputs: Structure) -> list[str]:
    """The group that holds the pipeline of each part."""
    return ["/"] if outputs.kind == "single" else [f"parts/{i}/" for i in range(len(outputs.names))]


def _write_head(writer: Writer, group: str, head: Head, inputs: PipelineSide, core: bool) -> None:
    pipeline = head.pipeline
    if core:
        writer.run(lambda file: write_state(file.require_group(group), "core", pipeline.core))
    for name, tables, side in (
        ("encoder", pipeline.encoder, inputs),
        ("decoder", pipeline.decoder, head.side),
    ):
        for field, values in vars(tables).items():
            writer.write_rows(f"{group}{name}/{field}", np.atleast_2d(values), side)


def _read_tables(
    group: h5py.Group, side: PipelineSide, parts: list[np.ndarray], matrix: str
) -> dict[str, np.ndarray]:
    tables, columns = {}, side.columns_from(parts)
    for name, table in group.items():
        if table.shape[1] != side.size:
            raise ValueError(f"{table.name} does not have the size of its space")
        rows = read_rows(table, slice(None), columns)
        tables[name] = rows if name == matrix else rows[0]
    return tables
