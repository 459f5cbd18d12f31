"""Accelerator files. They hold solutions and inputs; what depends on the partition is rebuilt."""

from __future__ import annotations

import json
from collections.abc import Callable
from functools import partial
from typing import Any

from mpi4py import MPI

import h5py
import numpy as np

from rrff_fenicsx.acceleration.ledger import Ledger
from rrff_fenicsx.acceleration.model import Model
from rrff_fenicsx.acceleration.predictor import padded
from rrff_fenicsx.acceleration.stages import Stages
from rrff_fenicsx.acceleration.stored_problem import StoredProblem, identity_of_forms
from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.reduced.cubature import Sample
from rrff_fenicsx.fem.reduced.inputs import Values
from rrff_fenicsx.fem.solving.systems import System
from rrff_fenicsx.io.files.atomic import PathLike
from rrff_fenicsx.io.storage.container import (
    Writer,
    damage_reported,
    read_array,
    reading,
    write_array,
)

_KIND = "accelerator"


def write_accelerator(
    path: PathLike, system: System, stages: Stages | None, ledger: Ledger, tolerance: float | None
) -> None:
    """Collective."""
    summary = {"tolerance": tolerance, **ledger.counts, "seconds": ledger.seconds}
    attributes: dict[str, Any] = {
        "summary": summary | ({} if stages is None else stages.model.summary()),
        "problem": identity_of_forms(system),
        "usual_seconds": {name: option.usual for name, option in ledger.options.items()},
    }
    with Writer(path, _KIND, system.comm) as writer:
        if stages is not None:
            attributes["model"] = _write_model(writer, stages.model)
        texts = {name: json.dumps(value) for name, value in attributes.items()}
        writer.run(lambda file: file.attrs.update(texts))


def read_tolerance(path: PathLike, comm: MPI.Comm) -> float | None:
    with reading(path, _KIND, comm) as file:
        return json.loads(file.attrs["summary"])["tolerance"]


def read_accelerator(path: PathLike, system: System, stages: Stages | None, ledger: Ledger) -> None:
    """Fill new stages and a new ledger. The problem's values are left as they were. Collective."""
    identity = identity_of_forms(system)
    with reading(path, _KIND, system.comm) as file:
        _require_same(path, json.loads(file.attrs["problem"]), identity)
        summary, usual = (json.loads(file.attrs[name]) for name in ("summary", "usual_seconds"))
        record = json.loads(file.attrs.get("model", "null"))
        for name, option in ledger.options.items():
            option.assume(float(usual[name]))
        ledger.counts = {stage: int(summary[stage]) for stage in ledger.counts}
        ledger.seconds = float(summary["seconds"])
    if stages is not None and record is not None:
        _read_model(path, stages, record)


def _write_model(writer: Writer, model: Model) -> dict[str, Any]:
    stored, basis, linear = StoredProblem(model.equations), model.basis, model.linear
    predictor = model.starts.predictor
    terms = [term.values for term in linear.affine.terms] if linear else []
    sketched = [linear.sketch.values] if linear and linear.sketch else []
    readings = [model.equations.values, *(s.values for s in model.samples), *terms, *sketched]
    stored.write_inputs(writer, readings)
    stored.write_vectors(writer, "modes", len(basis), basis.mode)
    stored.write_vectors(writer, "solutions", len(model.samples), lambda i: model.samples[i].x)
    arrays = {
        "field_of_mode": basis.field_of,
        "scales": np.array([sample.scales for sample in model.samples]),
        "importance": padded(model.importance, len(basis)).view(float),
        "features": np.array(predictor.features),
        "coordinates": padded(predictor.coordinates, len(basis)).view(float),
    }
    if linear and linear.affine.proven:
        arrays["proven_range"] = np.array(linear.affine.proven_range)
    for name, array in arrays.items():
        writer.run(partial(write_array, name=name, array=array))
    return {
        "identity": stored.identity(),
        "mesh_moves": bool(model.equations.inputs.varied[0]),
        "constraints": basis.constraints and [int(f) for f in basis.constraints],
        "novelties": list(model.novelties),
        "ripe": model.is_ripe,
        "terms": len(terms),
        "ratios": {kind: list(map(float, seen)) for kind, seen in model.estimates.ratios.items()},
        "start_errors": {name: list(seen) for name, seen in model.starts.errors.items()},
    }


def _read_model(path: PathLike, stages: Stages, record: dict[str, Any]) -> None:
    model = stages.model
    equations, basis, stored = model.equations, model.basis, StoredProblem(model.equations)
    comm, identity = equations.unknowns.comm, stored.identity()

    def read(step: Callable[[h5py.File], Any]) -> Any:
        with reading(path, _KIND, comm) as file:
            return step(file)

    read(lambda _: _require_same(path, record["identity"], identity))
    saved, *readings = read(stored.read_inputs)
    nodes, present = saved[0], equations.values[0]
    moved = not np.allclose(nodes, present, rtol=0, atol=1e-9 * abs(nodes).max(initial=0))
    if comm.allreduce(moved, MPI.LOR) and not record.get("mesh_moves"):
        raise InputError(f"{path} belongs to another problem: the mesh has another shape.")
    equations.inputs.varied[0] |= bool(record.get("mesh_moves"))

    def fill(file: h5py.File) -> np.ndarray | None:
        def complete(name: str) -> np.ndarray:
            return read_array(file[name]).view(equations.unknowns.dtype)

        modes = stored.read_vectors(file, "modes")
        for f, mode in zip(read_array(file["field_of_mode"]), modes, strict=True):
            basis.append(int(f), mode)
        solutions, scales = stored.read_vectors(file, "solutions"), read_array(file["scales"])
        model.samples.extend(map(Sample, readings, solutions, scales))
        del readings[: len(scales)]
        model.importance.extend(complete("importance"))
        for pair in zip(read_array(file["features"]), complete("coordinates"), strict=True):
            model.starts.predictor.record(*pair)
        basis.constraints, model.is_ripe = record["constraints"], bool(record["ripe"])
        model.novelties.extend(map(float, record["novelties"]))
        for kind, ratios in record["ratios"].items():
            model.estimates.extend(kind, map(float, ratios))
        for name, errors in record["start_errors"].items():
            model.starts.note(name, map(float, errors))
        return read_array(file["proven_range"]) if "proven_range" in file else None

    proven_range = read(fill)
    with damage_reported(path):
        terms = int(record["terms"])
    if model.samples:
        _rebuild(stages, readings[:terms], readings[terms:], proven_range)


def _rebuild(
    stages: Stages, terms: list[Values], sketched: list[Values], proven_range: np.ndarray | None
) -> None:
    """Factorise an earlier Jacobian, and sample cells or assemble terms for this partition."""
    model = stages.model
    equations, linear, typical = model.equations, model.linear, model.typical_sample()
    with equations.borrowed():
        if linear is not None:
            for values in terms:
                equations.recall(values)
                linear.observe(equations.matrix())
            if proven_range is not None and len(linear.affine.terms) >= min(len(terms), 1):
                linear.affine.vouch(proven_range)
        equations.recall(sketched[0] if sketched else typical.values)
        equations.keep_jacobian(typical.x)
        model.has_jacobian = True
        if linear is not None and sketched:
            linear.learn_kept_matrix(sketched=True)
    if linear is not None:
        linear.catch_up()  # Or the first solve would seem not to pay.
    stages.upkeep.grant_allowance()
    if model.can_train:
        for _ in range(2):  # The first cells give the Jacobians that choose better ones.
            stages.upkeep.train()
    if model.starts.predictor.is_due:
        stages.upkeep.regress()


def _require_same(path: PathLike, saved: dict[str, Any], own: dict[str, Any]) -> None:
    for what, value in own.items():
        if saved[what] != value:
            raise InputError(f"{path} belongs to another problem: the two differ in their {what}.")
