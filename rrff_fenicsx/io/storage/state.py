"""A fitted model's dataclasses as HDF5 groups. Their field names are part of the file format."""

from __future__ import annotations

import dataclasses
import json
from typing import Any

import h5py
import numpy as np

from rrff_fenicsx.io.storage.container import read_array, write_array
from rrff_fenicsx.regression.local.correction import CorrectionState
from rrff_fenicsx.regression.local.network import Network
from rrff_fenicsx.regression.methods.expansion import Expansion
from rrff_fenicsx.regression.methods.features import FourierTerms
from rrff_fenicsx.regression.methods.kernels import KernelTerms
from rrff_fenicsx.regression.pipeline.model import Core
from rrff_fenicsx.regression.reduction.log_scale import Warp
from rrff_fenicsx.regression.trust.calibration import Calibration
from rrff_fenicsx.regression.trust.novelty import Novelty
from rrff_fenicsx.regression.trust.spread import Spread
from rrff_fenicsx.regression.tuning.kernel_search import Settings

# A file can name these types and no others, so loading runs no code of the file's choosing.
_TYPES: dict[str, type] = {
    "calibration": Calibration,
    "core": Core,
    "correction": CorrectionState,
    "expansion": Expansion,
    "fourier_terms": FourierTerms,
    "kernel_terms": KernelTerms,
    "network": Network,
    "novelty": Novelty,
    "settings": Settings,
    "spread": Spread,
    "warp": Warp,
}
_NAMES = {kind: name for name, kind in _TYPES.items()}


def write_state(parent: h5py.Group, name: str, value: Any) -> None:
    """Arrays become datasets, dataclasses and lists groups, and the rest JSON attributes."""
    if isinstance(value, np.ndarray):
        write_array(parent, name, value)
    elif isinstance(value, list) or type(value) in _NAMES:
        group = parent.create_group(name)
        group.attrs["type"] = "list" if isinstance(value, list) else _NAMES[type(value)]
        for key, item in _members(value).items():
            write_state(group, key, item)
    else:
        parent.attrs[name] = to_json(value)


def read_state(parent: h5py.Group, name: str) -> Any:
    if name not in parent:
        return json.loads(parent.attrs[name])
    item = parent[name]
    if isinstance(item, h5py.Dataset):
        array = read_array(item)
        if np.isnan(array).any():
            raise ValueError(f"{item.name} has NaN values")
        return array
    if item.attrs["type"] == "list":
        return [read_state(item, str(i)) for i in range(len(item))]
    kind = _TYPES[item.attrs["type"]]
    return kind(**{field.name: read_state(item, field.name) for field in dataclasses.fields(kind)})


def to_json(value: Any) -> str:
    return json.dumps(
        value, default=lambda item: item.tolist() if hasattr(item, "tolist") else str(item)
    )


def _members(value: Any) -> dict[str, Any]:
    if isinstance(value, list):
        return {str(i): item for i, item in enumerate(value)}
    return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
