"""A fitted model's state as HDF5 groups: the names that files use, and how old files are read."""

from __future__ import annotations

import json
from typing import Any, NamedTuple

import h5py
import numpy as np

from rrff_fenicsx.io.storage.container import read_array, write_array
from rrff_fenicsx.regression.global_model.decoding import Block
from rrff_fenicsx.regression.local.correction import CorrectionState
from rrff_fenicsx.regression.local.network import Network
from rrff_fenicsx.regression.methods.expansion import Expansion
from rrff_fenicsx.regression.methods.features import FourierTerms
from rrff_fenicsx.regression.methods.kernels import KernelTerms
from rrff_fenicsx.regression.pipeline.model import Core
from rrff_fenicsx.regression.reduction.log_scale import Warp
from rrff_fenicsx.regression.reduction.output_scale import Link, OutputScale
from rrff_fenicsx.regression.trust.calibration import Calibration, ReferenceNorm, Scores
from rrff_fenicsx.regression.trust.novelty import Novelty
from rrff_fenicsx.regression.trust.spread import Spread
from rrff_fenicsx.regression.tuning.kernel_fits import Kernel
from rrff_fenicsx.regression.tuning.kernel_search import Settings


class _Record(NamedTuple):
    """A class, and its attribute for each name in a file."""

    kind: type
    attributes: dict[str, str]


def _record(kind: type, same: str, **renamed: str) -> _Record:
    return _Record(kind, {name: name for name in same.split()} | renamed)


# These names are the file format. To rename an attribute, pass stored_name="new_attribute".
# A file can name these types and no others, so loading runs no code of the file's choosing.
_RECORDS = {
    "block": _record(Block, "weights coordinates predicted kernels"),
    "calibration": _record(Calibration, "spread exponent size_power l2 h1"),
    "core": _record(
        Core,
        "warp model scale blocks inputs outputs groups failures corrections calibration novelty "
        "smoothed tuned_samples choices pinned",
    ),
    "correction": _record(
        CorrectionState, "output_field input_channels output_channels levels box networks passes"
    ),
    "expansion": _record(Expansion, "centre metric terms weights linear offset others lattice"),
    "fourier_terms": _record(FourierTerms, "directions scales phases"),
    "kernel": _record(Kernel, "metric settings penalties n_features shares"),
    "kernel_terms": _record(KernelTerms, "anchors nu"),
    "link": _record(Link, "kind origin span coordinate"),
    "network": _record(Network, "layers"),
    "novelty": _record(Novelty, "centre scales reach_norm references limits"),
    "output_scale": _record(OutputScale, "links low high"),
    "scores": _record(Scores, "values mean_error errors", yardstick="reference"),
    "settings": _record(Settings, "rank power sigma nu linear"),
    "spread": _record(Spread, "metric points nu nugget floor"),
    "warp": _record(Warp, "channels constants floors"),
    "yardstick": _record(ReferenceNorm, "typical negligible"),
}
_NAMES = {record.kind: name for name, record in _RECORDS.items()}


def write_state(parent: h5py.Group, name: str, value: Any) -> None:
    """Arrays become datasets, records and lists groups, and the rest JSON attributes."""
    if isinstance(value, np.ndarray):
        write_array(parent, name, value)
    elif isinstance(value, list):
        _write_group(parent, name, "list", {str(i): item for i, item in enumerate(value)})
    elif kind := _NAMES.get(type(value)):
        attributes = _RECORDS[kind].attributes
        _write_group(parent, name, kind, {k: getattr(value, a) for k, a in attributes.items()})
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
    if (kind := item.attrs["type"]) == "list":
        return [read_state(item, str(i)) for i in range(len(item))]
    record = _RECORDS[kind]
    stored = {key: read_state(item, key) for key in {*item, *item.attrs} - {"type"}}
    for version in range(int(item.file.attrs["format_version"]), 1 + len(_MIGRATIONS)):
        stored = _MIGRATIONS[version](kind, stored) | stored
    return record.kind(**{attribute: stored[key] for key, attribute in record.attributes.items()})


def to_json(value: Any) -> str:
    return json.dumps(
        value, default=lambda item: item.tolist() if hasattr(item, "tolist") else str(item)
    )


def _write_group(parent: h5py.Group, name: str, kind: str, members: dict[str, Any]) -> None:
    group = parent.create_group(name)
    group.attrs["type"] = kind
    for key, member in members.items():
        write_state(group, key, member)


def _added_by_format_2(kind: str, old: dict[str, Any]) -> dict[str, Any]:
    if kind == "expansion":
        return {"lattice": 0.0}
    if kind == "correction":
        return {"passes": 0}
    if kind == "calibration":
        scores = Scores(ReferenceNorm(), old["scores"], old["held_out_error"], np.empty(0))
        return {"size_power": 0.0, "l2": scores, "h1": None}
    if kind == "core":
        model, kernels = old["model"], []
        if old["settings"] is not None:
            n_features = 0 if model.terms.radial else len(model.terms)
            kernels = [Kernel(model.metric, old["settings"], old["penalties"], n_features)]
        coordinates = np.arange(old["outputs"].shape[1])
        block = Block(old["field_weights"], coordinates, model.weights.shape[1], kernels)
        return {
            "scale": OutputScale(),
            "blocks": [block],
            "groups": np.empty(0, int),
            "failures": old["inputs"][:0],
        }
    return {}


def _added_by_format_3(kind: str, old: dict[str, Any]) -> dict[str, Any]:
    if kind == "block":  # Of a blend, only the main kernel was stored.
        return {"kernels": [] if old["kernel"] is None else [old["kernel"]]}
    if kind == "kernel":
        return {"shares": np.ones(1)}
    if kind == "warp":
        return {"floors": np.full(len(old["channels"]), -np.inf)}
    if kind == "spread":
        return {"floor": 0.0}
    if kind == "core":
        return {
            "smoothed": bool(old["choices"].get("smoothing")),
            "tuned_samples": len(old["inputs"]),
            "pinned": bool(old["choices"].get("boundary_conditions")),
        }
    return {}


# For each old version, what gives a record the members that the next version added.
_MIGRATIONS = {1: _added_by_format_2, 2: _added_by_format_3}
