"""Domains that differ from sample to sample. No model is given a parameter of the shape."""

import os
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem

import rrff_fenicsx as rf
from benchmarks.measuring import CACHE
from rrff_fenicsx.fem.compat import cell_nodes
from rrff_fenicsx.fem.meshes.mesh_arrays import MeshArrays, build_mesh
from rrff_fenicsx.solvers import VoidPlate


def public(name):
    return np.load(Path(os.environ["RRFF_REFERENCE_DATA"], f"{name}.npz"))


def on_own_meshes(data, rows):
    cells, points, fields = data["cells"].astype(np.int64), data["points"], data["fields"]
    element = ("Lagrange", 1, fields.shape[2:] if fields.shape[2] > 1 else ())
    for i in rows:
        arrays = MeshArrays("triangle", 1, "unset", points[i].astype(float), cells)
        domain = build_mesh(arrays, MPI.COMM_SELF).mesh
        u = fem.Function(V := fem.functionspace(domain, element))
        values = u.x.array.reshape(-1, fields.shape[2])
        values[V.dofmap.list] = fields[i][domain.geometry.input_global_indices[cell_nodes(domain)]]
        yield u


def scored(model, inputs, outputs):
    errors = model.errors(inputs, outputs)
    given = [None] * len(outputs) if inputs is None else inputs
    spaces = (v.function_space for v in outputs)
    bounds = [model.uncertainty(u, space=W).bound for u, W in zip(given, spaces, strict=True)]
    held = model.info["held_out_error"]
    return {"error": errors.mean(), "held_out": held, "covered": np.mean(errors <= bounds)}


def moved():
    data = public("holed_poisson")
    samples = list(on_own_meshes(data, range(121)))
    model = rf.Surrogate(0, samples[0].function_space, varying_mesh=True).fit(None, samples[::2])
    yield {"data": "holed_poisson"} | scored(model, None, samples[1::2])

    data = public("beam_shapes")
    material = data["parameters"][:, 2:].astype(float)
    train, test = (list(on_own_meshes(data, data[split])) for split in ("train", "test"))
    model = rf.Surrogate(2, train[0].function_space, varying_mesh=True)
    model.fit(material[data["train"]], train)
    yield {"data": "beam_shapes"} | scored(model, material[data["test"]], test)


def void_stresses(plate, name, radii):
    if not (path := CACHE / f"{name}.h5").exists():
        rf.Dataset(0, plate.output_space, None, map(plate.solve, radii), varying_mesh=True).save(
            path
        )
    return rf.Dataset.load(path, 0, plate.output_space)


def remeshed(count=60, tests=12):
    """The same voids on moved nodes, and meshed anew by gmsh."""
    plate, anew = VoidPlate(), VoidPlate(remesh=True)
    radii = [plate.sample(np.random.default_rng([0, i])) for i in range(count + tests)]
    samples = {"moved": [*map(plate.solve, radii)], "remeshed": [*map(anew.solve, radii)]}
    for trained, own in samples.items():
        model = rf.Surrogate(0, plate.output_space, varying_mesh=True).fit(None, own[:count])
        errors = {name: model.errors(None, v[count:]).mean() for name, v in samples.items()}
        yield {"trained_on": trained, "error": errors[trained], "on_remeshed": errors["remeshed"]}
    gaps = []
    for first, second in zip(*(own[count:] for own in samples.values()), strict=True):
        pair = rf.Dataset(1, second.function_space, [0, 1], [first, second]).outputs
        rows, norms = pair.block(slice(None)), pair.layout.inner.norms
        gaps.append(norms(rows[:1] - rows[1:])[0] / norms(rows[1:])[0])
    yield {"between_the_meshes": np.mean(gaps)}


def geo_fno():
    """Its 1000 and 200 voids, and 200 that it leaves unused, with stresses from ``VoidPlate``."""
    data, plate = public("geofno_elasticity_shapes"), VoidPlate()
    splits = {"train": data["train"], "test": data["test"], "unused": np.arange(1000, 1200)}
    train, *tests = (
        void_stresses(plate, f"voids-{split}", data["radii"][rows, :41])
        for split, rows in splits.items()
    )
    model = rf.Surrogate(0, plate.output_space, varying_mesh=True).fit(train)
    for split, test in zip([*splits][1:], tests, strict=True):
        spaces = (v.function_space for v in test.outputs)
        P = [u.x.array.real for u in model.predictions(None, space=spaces)]
        nodal = rf.relative_error(P, [v.x.array.real for v in test.outputs])
        yield {"voids": split, "at_nodes": nodal} | scored(model, None, test.outputs)
