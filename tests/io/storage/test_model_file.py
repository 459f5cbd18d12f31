import signal
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import h5py
import numpy as np
import pytest
from dolfinx import fem, mesh
from hypothesis import given, settings
from hypothesis import strategies as st

import rrff_fenicsx as rf
from maps import distance, error_figures, fitted, pairs, square, wave
from rrff_fenicsx.fem.meshes.mesh_arrays import build_mesh, gather_mesh
from rrff_fenicsx.fem.spaces.layout import SpaceLayout
from rrff_fenicsx.fem.transfer.point_space import evaluate_at
from rrff_fenicsx.io.storage.container import FORMAT_VERSION

FIXTURES = Path(__file__).parents[1] / "formats"
VERSIONS = range(1, FORMAT_VERSION + 1)
POINTS = np.random.default_rng(0).random((15, 3))


def element(name, cell):
    def make(*arguments, **options):
        return basix.ufl.element(arguments[0], cell, *arguments[1:], **options)

    return {
        "P1": lambda: make("P", 1),
        "P3": lambda: make("P", 3),
        "vector P2": lambda: make("P", 2, shape=(2,)),
        "DG0": lambda: make("DG", 0),
        "symmetric DG1": lambda: make("DG", 1, shape=(2, 2), symmetry=True),
        "RT2": lambda: make("RT", 2),
        "Nedelec2": lambda: make("N1curl", 2),
        "Taylor-Hood": lambda: basix.ufl.mixed_element([make("P", 2, shape=(2,)), make("P", 1)]),
        "RT x DG": lambda: basix.ufl.mixed_element([make("RT", 1), make("DG", 0)]),
        "MINI": lambda: basix.ufl.blocked_element(
            basix.ufl.enriched_element([make("P", 1), make("Bubble", 3)]), (2,)
        ),
    }[name]()


def domain_of(cell, comm):
    if cell in ("tetrahedron", "hexahedron"):
        return mesh.create_unit_cube(comm, 2, 2, 1, mesh.CellType[cell])
    return square(comm, 3, mesh.CellType[cell])


def renumbered(domain, comm, seed=0):
    """The same mesh with its nodes and cells shuffled, and each simplex's vertices too."""
    arrays, rng = gather_mesh(domain, everywhere=True), np.random.default_rng(seed)
    order = rng.permutation(len(arrays.points))
    arrays.points, arrays.cells = (
        arrays.points[order],
        rng.permutation(np.argsort(order)[arrays.cells]),
    )
    if arrays.cell_type in ("triangle", "tetrahedron"):
        arrays.cells = rng.permuted(arrays.cells, axis=1)
    return build_mesh(arrays, comm).mesh


def sampled(function):
    space = function.function_space
    return evaluate_at(space, POINTS[:, : space.mesh.geometry.dim])(function)


@pytest.mark.parallel
@pytest.mark.complex
@pytest.mark.parametrize(
    ("name", "cell"),
    [
        *((name, "triangle") for name in ("P1", "P3", "vector P2", "DG0", "symmetric DG1")),
        *((name, "triangle") for name in ("RT2", "Taylor-Hood", "RT x DG", "MINI")),
        ("RT2", "quadrilateral"),
        ("Nedelec2", "tetrahedron"),
        ("P3", "hexahedron"),
    ],
)
def test_saved_on_some_ranks_and_loaded_on_others(name, cell, comm, shared_tmp):
    """From all ranks to a part of them, and from there to a renumbered mesh on all."""
    V = fem.functionspace(domain_of(cell, comm), element(name, cell))
    u = wave(V, 3, 2)
    assert distance(rf.Dataset(V, V, [u], [u]).inputs[0], u) < 1e-12
    surrogate, file = fitted(V, V), shared_tmp / "model.h5"
    predicted = surrogate.predict(wave(V, 1, 1.1))
    assert distance(predicted, wave(V, 1.21, 1)) < 0.08
    surrogate.save(file)
    part = comm.Split(comm.rank == 0)
    loaded = rf.Surrogate.load(file, comm=part)
    assert loaded.input_space.mesh is loaded.output_space.mesh
    again = loaded.predict(wave(loaded.input_space, 1, 1.1))
    np.testing.assert_allclose(sampled(again), sampled(predicted), atol=1e-8)

    comm.barrier()
    if comm.rank >= min(1, comm.size - 1):
        loaded.save(file)
    comm.barrier()
    W = fem.functionspace(renumbered(V.mesh, comm), V.ufl_element())
    # Interpolation by moments depends on the cells' orientation, so the input is carried over.
    moved = rf.Surrogate.load(file, W, W).predict(wave(V, 1, 1.1))
    np.testing.assert_allclose(sampled(moved), sampled(predicted), atol=1e-8)
    part.Free()


@pytest.mark.parallel
@pytest.mark.complex
def test_complex_values_in_a_collapsed_subspace(shared_tmp):
    V = fem.functionspace(square(), element("Taylor-Hood", "triangle")).sub(0).collapse()[0]
    numbers = np.random.default_rng(0).uniform(0.5, 1.5, (20, 1))

    def phasor(space, k):
        function = fem.Function(space, dtype=np.complex128)
        function.interpolate(lambda x: np.exp(1j * k * x[:2]))
        return function

    inputs, outputs = ([phasor(V, n * k) for (k,) in numbers] for n in (1, 2))
    rf.Surrogate(V, V).fit(inputs, outputs).save(shared_tmp / "model.h5")
    loaded = rf.Surrogate.load(shared_tmp / "model.h5", comm=MPI.COMM_SELF)
    predicted = loaded.predict(phasor(loaded.input_space, 1.1))
    assert distance(predicted, phasor(loaded.output_space, 2.2)) < 1e-3
    with pytest.raises(rf.InputError, match="is complex"):
        real = [fem.Function(V, dtype=np.float64)]
        rf.Dataset(V, V, real + inputs[:1], outputs[:2])


@pytest.mark.parallel
@settings(max_examples=6)
@given(st.sampled_from(["P1", "P3", "DG0", "symmetric DG1", "Taylor-Hood"]), st.integers(0, 99))
def test_the_order_in_files_ignores_numbering_and_partition(name, seed):
    domain, rows = square(n=2 + seed % 3), []
    for copy in (domain, renumbered(domain, MPI.COMM_SELF, seed)):
        layout = SpaceLayout(fem.functionspace(copy, element(name, "triangle")), False)
        row = np.empty(layout.local_size)
        layout.read(wave(layout.space, 1.3, 2.9), row)
        rows.append(layout.comm.bcast(layout.gather(row[None])))
    np.testing.assert_allclose(*rows, rtol=1e-12)


@pytest.mark.parallel
@settings(max_examples=5)
@given(count=st.integers(1, 5), scale=st.floats(-100, 100), name=st.sampled_from(["P3", "DG0"]))
def test_datasets_come_back_bit_for_bit(count, scale, name, shared_tmp):
    V = fem.functionspace(square(), element(name, "triangle"))
    inputs = np.random.default_rng(count).standard_normal((count, 3)) * 10**scale
    outputs = [wave(V, i, 1, 10**scale) for i in range(count)]
    rf.Dataset(3, V, inputs, outputs).save(shared_tmp / "data.h5")
    loaded = rf.Dataset.load(shared_tmp / "data.h5", 3, V)
    np.testing.assert_array_equal(list(loaded.inputs), inputs)
    n = V.dofmap.index_map.size_local
    np.testing.assert_array_equal(
        *([v.x.array[:n] for v in vs] for vs in (loaded.outputs, outputs))
    )


@pytest.mark.parallel
@pytest.mark.complex
@pytest.mark.parametrize("version", VERSIONS)
def test_files_of_every_format_version_open_whole(version):
    """See formats/README.md."""
    data = rf.Dataset.load(FIXTURES / f"dataset-{version}.h5")
    expected = np.load(FIXTURES / f"expected-{version}.npz")
    assert len(data) == 6
    np.testing.assert_allclose(sampled(data.outputs[5]), expected["output"], rtol=1e-12)
    for kind in ("kernel", "blend", "features"):
        surrogate = rf.Surrogate.load(FIXTURES / f"model-{kind}-{version}.h5")
        result = surrogate.uncertainty(data.inputs[5] if kind == "kernel" else [1, 1.1], 0.5)
        np.testing.assert_allclose(sampled(result.prediction), expected[kind], rtol=1e-7)
        np.testing.assert_allclose(sampled(result.std), expected[f"{kind}_std"], rtol=1e-6)
        assert result.bound == pytest.approx(expected[f"{kind}_bound"], rel=1e-6)
    assert surrogate.update([[1, 1]], [result.prediction]).info["samples"] == 13
    for kind in ("parts", "time", "shape") if version > 1 else ():
        surrogate = rf.Surrogate.load(FIXTURES / f"model-{kind}-{version}.h5")
        data = rf.Dataset.load(FIXTURES / f"dataset-{kind}-{version}.h5")
        assert error_figures(surrogate, data) == pytest.approx(expected[kind], rel=1e-3, abs=1e-7)
        if kind == "parts":
            assert len(data.failed_inputs) == 2
            assert version < 3 or data.groups.tolist() == [0, 0, 1]
            assert surrogate.metadata == data.metadata != {}


@pytest.mark.parametrize("version", [2, 3])
def test_a_stored_blend_survives_an_update(version):
    """Version 2 has the settings of one kernel only, so its model is tuned again."""
    surrogate = rf.Surrogate.load(FIXTURES / f"model-blend-{version}.h5")
    inputs, outputs = pairs(2, surrogate.output_space, 11, seed=1)
    before = surrogate.errors(inputs[1:], outputs[1:]).mean()
    surrogate.update(inputs[:1], outputs[:1])
    assert surrogate.errors(inputs[1:], outputs[1:]).mean() < 1.5 * before


@pytest.fixture
def saved(shared_tmp):
    V = fem.functionspace(square(), ("P", 1))
    surrogate = fitted(V, V)
    surrogate.save(shared_tmp / "model.h5")
    return surrogate, shared_tmp / "model.h5"


def edit(change):
    def apply(path):
        with h5py.File(path, "r+") as file:
            change(file)

    return apply


def flip_a_bit(path):
    with h5py.File(path) as file:
        offset = file["decoder/modes"].id.get_chunk_info(0).byte_offset
    content = bytearray(path.read_bytes())
    content[offset + 30] ^= 1
    path.write_bytes(content)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:9000]), "truncated"),
        (lambda path: path.write_text("hello"), "not an HDF5"),
        (Path.unlink, "does not exist"),
        (flip_a_bit, "damaged"),
        (edit(lambda f: f.attrs.pop("format")), "not an rrff model"),
        (edit(lambda f: f.attrs.create("format", "rrff-dataset")), "holds a dataset"),
        (edit(lambda f: f.attrs.create("format_version", 99)), "Upgrade"),
        (edit(lambda f: f.pop("core/model/weights")), "incomplete"),
        (edit(lambda f: f["core"].attrs.create("type", "os.system")), "damaged"),
        (edit(lambda f: f.update(extra=h5py.ExternalLink("other.h5", "/"))), "not followed"),
    ],
)
def test_bad_files_give_one_error(saved, comm, damage, message):
    if comm.rank == 0:
        damage(saved[1])
    comm.barrier()
    with pytest.raises(rf.InputError, match=message):
        rf.Surrogate.load(saved[1])


@pytest.mark.parallel
def test_spaces_of_equal_size_are_not_taken_for_the_file_s(saved, comm):
    V = saved[0].output_space
    for other, message in [
        (
            fem.functionspace(dolfinx.mesh.create_unit_square(comm, 4, 4), ("P", 1)),
            "geometry differs",
        ),
        (fem.functionspace(V.mesh, ("P", 2)), "it is P2, not P1"),
        (3, "it is 3 parameters"),
    ]:
        with pytest.raises(rf.InputError, match=message):
            rf.Surrogate.load(saved[1], other, V)


@pytest.mark.parallel
def test_unwritable_paths(saved):
    for path in (saved[1] / "model.h5", saved[1].parent):
        with pytest.raises(rf.InputError, match="Cannot write"):
            saved[0].save(path)
    assert list(saved[1].parent.iterdir()) == [saved[1]]


def test_a_kill_during_save_leaves_the_earlier_file(saved, launch):
    before = saved[1].read_bytes()
    script = """
import os, sys, rrff_fenicsx as rf
surrogate = rf.Surrogate.load(sys.argv[1])
sys.setprofile(lambda frame, *_: frame.f_code.co_name == "write_rows" and os.kill(os.getpid(), 9))
surrogate.save(sys.argv[1])
"""
    assert launch(1, "-c", script, saved[1], check=False).returncode == -signal.SIGKILL
    assert saved[1].read_bytes() == before


@pytest.mark.parallel
def test_a_large_dataset_is_streamed(shared_tmp, monkeypatch):
    from rrff_fenicsx.regression.reduction import pod

    V = fem.functionspace(square(), ("P", 1))
    inputs, outputs = pairs(V, V, 24)
    rf.Dataset(V, V, inputs, outputs).save(shared_tmp / "data.h5")
    in_memory = fitted(V, V)
    monkeypatch.setattr(pod, "SNAPSHOT_METHOD_LIMIT", 5)
    streamed = rf.Surrogate(V, V, in_memory.regressor, local_correction=False)
    streamed.fit(rf.Dataset.load(shared_tmp / "data.h5"))
    assert distance(streamed.predict(wave(V, 1, 1)), in_memory.predict(wave(V, 1, 1))) < 1e-7
