"""Accelerator files. They hold solutions and inputs; what depends on the partition is rebuilt."""

from __future__ import annotations

import json
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from typing import Any

from mpi4py import MPI

import ffcx
import h5py
import numpy as np
import ufl

from rrff_fenicsx.acceleration.circumstances import reduced_goal
from rrff_fenicsx.acceleration.driver import Driver
from rrff_fenicsx.acceleration.memory.memory import Findings
from rrff_fenicsx.acceleration.memory.predictor import padded
from rrff_fenicsx.acceleration.memory.reduced_model import ReducedModel
from rrff_fenicsx.acceleration.memory.stored_problem import StoredProblem, identity_of_forms
from rrff_fenicsx.acceleration.policy.thresholds import THRESHOLDS as T
from rrff_fenicsx.acceleration.stages.predict import Predict
from rrff_fenicsx.acceleration.stages.project import CombineMatrices
from rrff_fenicsx.acceleration.stages.renewing import renew
from rrff_fenicsx.acceleration.stages.sampled_cells import SampledCells
from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.forms.equations import Forms
from rrff_fenicsx.fem.forms.inputs import Values
from rrff_fenicsx.fem.reduced.cubature import Sample
from rrff_fenicsx.io.files.atomic import PathLike
from rrff_fenicsx.io.storage.container import (
    Writer,
    damage_reported,
    read_array,
    reading,
    write_array,
)

_KIND = "accelerator"
_STAGES = ("predicted", "reduced", "exact")
# A form's signature changes with these, so it tells problems apart only while they stay.
_COMPILERS = {"ufl": ufl.__version__, "ffcx": ffcx.__version__}
_CHECKED_SAMPLES = 3
_SOLVES = 1e-4  # A stored solution of this problem has a smaller error, or is within its tolerance.


def write_accelerator(path: PathLike, forms: Forms, driver: Driver, *, learns: bool) -> None:
    """With ``learns``, the driver's host must be attached. Collective."""
    policy, model = driver.policy, _model_to_save(driver) if learns else None
    summary = {"tolerance": driver.tolerance, "seconds": policy.seconds}
    summary |= {stage: driver.tally.stages[stage] for stage in _STAGES}
    attributes: dict[str, Any] = {
        "summary": summary | (model.summary() if model else {}),
        "problem": identity_of_forms(forms),
        "compilers": _COMPILERS,
        "usual_seconds": {"everything": policy.plain_seconds if policy.calls > 1 else 0.0},
    }
    with Writer(path, _KIND, forms.spaces[0].mesh.comm) as writer:
        if model is not None:
            attributes["model"] = _write_model(writer, driver, model)
        texts = {name: json.dumps(value) for name, value in attributes.items()}
        writer.run(lambda file: file.attrs.update(texts))


def read_tolerance(path: PathLike, comm: MPI.Comm) -> float | None:
    with reading(path, _KIND, comm) as file:
        return json.loads(file.attrs["summary"])["tolerance"]


def read_accelerator(path: PathLike, forms: Forms, driver: Driver, *, learns: bool) -> None:
    """Fill a new driver. The problem's values are left as they were. Collective."""
    identity = identity_of_forms(forms)
    with reading(path, _KIND, forms.spaces[0].mesh.comm) as file:
        saved, summary = (json.loads(file.attrs[name]) for name in ("problem", "summary"))
        recompiled = json.loads(file.attrs.get("compilers", "null")) != _COMPILERS
        unsure = recompiled and saved["forms"] != identity["forms"]
        if unsure and len(saved["forms"]) == len(identity["forms"]):
            del identity["forms"]
        _require_same(path, saved, identity)
        record = json.loads(file.attrs.get("model", "null"))
        driver.tally.stages.update({stage: int(summary[stage]) for stage in _STAGES})
        plain = float(json.loads(file.attrs["usual_seconds"])["everything"])
        driver.policy.resume(plain, driver.tally.stages.total(), float(summary["seconds"]))
    if learns and record is not None:
        _read_model(path, driver, record, summary["tolerance"] or 0.0 if unsure else None)


def _model_to_save(driver: Driver) -> ReducedModel:
    """A path has no reduced model. Its last answer then gives a Jacobian, and names the problem."""
    host = driver.host
    assert host.equations is not None
    model, last = host.memory.model, host.memory.last
    if model is None or not model.samples:
        model = ReducedModel(host.equations, driver.tolerance or T.start_goal)
        if last is not None and last.values is not None:
            scales = host.fields.field_scales(host.fields.scales(last.x, host.fields.zeros()))
            model.samples.append(Sample(last.values, last.x, scales))
    return model


def _write_model(writer: Writer, driver: Driver, model: ReducedModel) -> dict[str, Any]:
    equations, basis, linear, predictor = (
        driver.host.equations,
        model.basis,
        model.linear,
        model.predictor,
    )
    assert equations is not None
    stored = StoredProblem(equations)
    terms = [term.values for term in linear.affine.terms] if linear else []
    sketched = [linear.sketch.values] if linear and linear.sketch else []
    readings = [equations.values, *(s.values for s in model.samples), *terms, *sketched]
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
        "mesh_moves": bool(equations.inputs.varied[0]),
        "constraints": basis.constraints and [int(f) for f in basis.constraints],
        "novelties": list(model.novelties),
        "ripe": model.spans_solutions,
        "terms": len(terms),
        "ratios": {kind: list(map(float, seen)) for kind, seen in model.calibration.ratios.items()},
        "start_errors": {name: list(seen) for name, seen in predictor.misses.items()},
        "findings": asdict(driver.host.memory.findings),
        "on_path": driver.host.memory.history.is_path,
    }


def _read_model(
    path: PathLike, driver: Driver, record: dict[str, Any], slack: float | None
) -> None:
    """``slack`` is None if the forms are known to be the saved ones, and else their tolerance."""
    host, equations = driver.host, driver.host.equations
    assert equations is not None
    model = host.memory.model = ReducedModel(equations, reduced_goal(host, driver.tolerance))
    basis, stored, comm = model.basis, StoredProblem(equations), host.comm
    identity = stored.identity()

    def read(step: Callable[[h5py.File], Any]) -> Any:
        with reading(path, _KIND, comm) as file:
            return step(file)

    if slack is not None:
        count = read(lambda file: file["readings"].shape[1])
        _require_same(path, {"forms": count}, {"forms": len(equations.values)})
    read(lambda _: _require_same(path, record["identity"], identity))
    saved, *readings = read(stored.read_inputs)
    nodes, present = saved[0], equations.values[0]
    moved = not np.allclose(nodes, present, rtol=0, atol=1e-9 * abs(nodes).max(initial=0))
    if comm.allreduce(moved, MPI.LOR) and not record.get("mesh_moves"):
        raise InputError(f"{path} belongs to another problem: the mesh has another shape.")
    equations.inputs.varied[0] |= bool(record.get("mesh_moves"))

    def fill(file: h5py.File) -> np.ndarray | None:
        def complete(name: str) -> np.ndarray:
            return read_array(file[name]).view(host.fields.dtype)

        modes = stored.read_vectors(file, "modes")
        for f, mode in zip(read_array(file["field_of_mode"]), modes, strict=True):
            basis.append(int(f), mode)
        solutions, scales = stored.read_vectors(file, "solutions"), read_array(file["scales"])
        model.samples.extend(map(Sample, readings, solutions, scales))
        for values in readings:
            model.note_inputs(equations.inputs, values)
        del readings[: len(scales)]
        model.importance.extend(complete("importance"))
        for pair in zip(read_array(file["features"]), complete("coordinates"), strict=True):
            model.predictor.record(*pair)
        basis.constraints, model.spans_solutions = record["constraints"], bool(record["ripe"])
        model.novelties.extend(map(float, record["novelties"]))
        for kind, ratios in record["ratios"].items():
            model.calibration.extend(kind, map(float, ratios))
        for name, misses in model.predictor.misses.items():
            misses.extend(map(float, record["start_errors"].get(name, ())))
        host.memory.findings = Findings(**record.get("findings", {}))
        history = host.memory.history
        history.is_path, history.is_known = bool(record.get("on_path")), bool(len(basis))
        return read_array(file["proven_range"]) if "proven_range" in file else None

    proven_range = read(fill)
    with damage_reported(path):
        terms = int(record["terms"])
    if model.samples:
        with equations.borrowed():
            if slack is not None and not _solves_stored_samples(driver, model, slack):
                raise InputError(
                    f"{path} belongs to another problem: the two differ in their forms."
                )
            _rebuild(driver, model, readings[:terms], readings[terms:], proven_range)
        host.is_stale = False


def _solves_stored_samples(driver: Driver, model: ReducedModel, tolerance: float) -> bool:
    """Whether stored solutions solve the present equations at their stored inputs."""
    host, errors = driver.host, []
    for sample in list(model.samples)[-_CHECKED_SAMPLES:]:
        host.recall(sample.values)
        renew(host, driver.policy, sample.x)
        correction = host.substitute(host.residual(host.as_start(sample.x, sample.x)))
        errors.append(host.fields.norm(correction) / (host.fields.norm(sample.x) or 1))
    return bool(np.median(errors) <= max(_SOLVES, 2 * tolerance))


def _rebuild(
    driver: Driver,
    model: ReducedModel,
    terms: list[Values],
    sketched: list[Values],
    proven_range: np.ndarray | None,
) -> None:
    """Factorise an earlier Jacobian, and sample cells or assemble terms for this partition."""
    host, stages, linear = driver.host, driver.search.stages, model.linear
    assert host.equations is not None
    typical = model.typical_sample(host.equations.inputs) if len(model.basis) else model.samples[-1]
    if linear is not None:
        for values in terms:
            host.recall(values)
            stages[CombineMatrices].observe(sketches=False)
        if proven_range is not None and len(linear.affine.terms) >= min(len(terms), 1):
            linear.affine.vouch(proven_range)
    host.recall(sketched[0] if sketched else typical.values)
    renew(host, driver.policy, typical.x)
    if linear is not None:
        if sketched:
            stages[CombineMatrices].observe(sketches=True)
        linear.catch_up()  # Or the first solve would seem not to pay.
    elif stages[SampledCells].can_train:
        for _ in range(2):  # The first cells give the Jacobians that choose better ones.
            stages[SampledCells].train()
    if model.predictor.is_due and len(model.basis):
        stages[Predict].fit()
    driver.policy.costs.share(host.comm)


def _require_same(path: PathLike, saved: dict[str, Any], own: dict[str, Any]) -> None:
    for what, value in own.items():
        if saved[what] != value:
            raise InputError(f"{path} belongs to another problem: the two differ in their {what}.")
