"""Model files."""

from __future__ import annotations

import json
from typing import Any, NamedTuple

from mpi4py import MPI

import h5py
import numpy as np

from rrff_fenicsx.fem.spaces.layout import Layout, SpaceLayout
from rrff_fenicsx.io.storage.container import PathLike, Writer, damage_reported, read_rows, reading
from rrff_fenicsx.io.storage.space_records import Attached, read_spaces, write_spaces
from rrff_fenicsx.io.storage.state import read_state, to_json, write_state
from rrff_fenicsx.regression.methods.kernel_ridge import KernelRidge
from rrff_fenicsx.regression.methods.rrff import RRFF
from rrff_fenicsx.regression.pipeline.model import Decoder, Encoder, Pipeline
from rrff_fenicsx.regression.tuning.auto import AutoRRFF

REGRESSORS: dict[str, type] = {"AutoRRFF": AutoRRFF, "RRFF": RRFF, "KernelRidge": KernelRidge}


class StoredModel(NamedTuple):
    pipeline: Pipeline
    inputs: Layout
    outputs: SpaceLayout
    regressor: Any
    local_correction: bool


def write_model(path: PathLike, model: StoredModel) -> None:
    """Collective."""
    pipeline, inputs, outputs = model[:3]
    pipeline.expansion("Saving")
    name = next((n for n, kind in REGRESSORS.items() if isinstance(model.regressor, kind)), None)
    recipe = {
        "regressor": name or "AutoRRFF",
        "parameters": model.regressor.get_params() if name else {},
        "local_correction": model.local_correction,
    }
    with Writer(path, "model", outputs.comm) as writer:
        write_spaces(writer, (inputs, outputs))
        writer.run(lambda file: file.attrs.create("recipe", to_json(recipe)))
        writer.run(lambda file: write_state(file, "core", pipeline.core))
        for group, part, layout in (
            ("encoder", pipeline.encoder, inputs),
            ("decoder", pipeline.decoder, outputs),
        ):
            for field, values in vars(part).items():
                writer.write_rows(f"{group}/{field}", np.atleast_2d(values), layout)


def read_model(path: PathLike, spaces: tuple[Any, Any], comm: MPI.Comm | None) -> StoredModel:
    """Collective."""
    inputs, outputs = read_spaces(path, "model", spaces, comm)
    assert isinstance(outputs.layout, SpaceLayout)
    with reading(path, "model", outputs.layout.comm) as file:
        recipe = json.loads(file.attrs["recipe"])
        regressor = REGRESSORS[recipe["regressor"]](**recipe["parameters"])
        local_correction, core = bool(recipe["local_correction"]), read_state(file, "core")
        encoder = Encoder(**_read_part(file["encoder"], inputs, "duals"))
        decoder = Decoder(**_read_part(file["decoder"], outputs, "modes"))
        # Arrays that do not fit together fail here, not in a later prediction.
        decoder(core.model.predict(np.zeros((1, len(encoder.duals)))))
    with damage_reported(path):
        pipeline = Pipeline(encoder, core, decoder, (inputs.layout, outputs.layout))
    return StoredModel(pipeline, inputs.layout, outputs.layout, regressor, local_correction)


def _read_part(group: h5py.Group, side: Attached, matrix: str) -> dict[str, np.ndarray]:
    part = {}
    for name, table in group.items():
        if table.shape[1] != side.layout.size:
            raise ValueError(f"{table.name} does not have the size of its space")
        rows = read_rows(table, slice(None), side.columns)
        part[name] = rows if name == matrix else rows[0]
    return part
