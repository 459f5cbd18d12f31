import base64
import io
import re
import warnings
from html.parser import HTMLParser

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
from dolfinx import fem, mesh
from matplotlib import image

import rrff_fenicsx as rf
from rrff_fenicsx.report.surface import Surface

HOSTILE = '<script src="x.js">$\\frac$ é'


class Page(HTMLParser):
    """The tags, pictures, text and table rows of a page."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.pictures, self.text, self.rows, self.links = set(), [], "", [], []
        self._in_cell = False
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]
        if tag == "img":
            data = base64.b64decode(dict(attributes)["src"].split(",")[1])
            self.pictures.append((dict(attributes)["alt"], image.imread(io.BytesIO(data))))
        elif tag == "tr":
            self.rows.append([])
        elif tag in ("td", "th"):
            self.rows[-1].append("")
            self._in_cell = True

    def handle_endtag(self, tag):
        self._in_cell &= tag not in ("td", "th")

    def handle_data(self, data):
        self.text += data
        if self._in_cell:
            self.rows[-1][-1] += data.strip()

    def numbers(self, name):
        """Those of each row that starts with ``name``."""
        rows = [row[1:] for row in self.rows if row[0] == name]
        return [[float(re.match(r"[-+\d.e]+", cell)[0]) for cell in row if cell] for row in rows]


def report(surrogate, folder, *data):
    surrogate.report(folder / "report.html", *data)
    return Page((folder / "report.html").read_text())


@pytest.fixture(scope="module")
def fitted():
    V = fem.functionspace(mesh.create_unit_cube(MPI.COMM_WORLD, 3, 3, 3), ("Lagrange", 1, (3,)))

    def solve(p):
        u = fem.Function(V)
        u.interpolate(lambda x: 1 + x * np.abs(x[0] - p[0]) * (1 + p[1]))
        return {"u": u, HOSTILE: [1 + p[0] + 2 * p[1]]}

    X = np.random.default_rng(0).uniform(0, 1, (70, 3))
    data = rf.Dataset(3, {"u": V, HOSTILE: 1}, X, map(solve, X))
    data.metadata["columns"] = {"inputs": {"0": ["place", "size", "<i>idle</i>"]}}
    return rf.Surrogate(3, data.output_space, local_correction=False).fit(data[:50]), data[50:]


@pytest.mark.parallel
def test_the_page_has_the_measured_figures_and_needs_nothing_else(fitted, shared_tmp):
    surrogate, test = fitted
    page = report(surrogate, shared_tmp, test)
    errors = surrogate.errors(test)["u"]
    figures, coverage = page.numbers("u")
    held_out = surrogate.info["held_out_error"]["u"]
    right = 100 * np.array([errors.mean(), np.median(errors), errors.max(), held_out])
    assert figures == pytest.approx(right, rel=6e-3)
    bounds = [surrogate.uncertainty(u, 0.5).bound["u"] for u in test.inputs]
    assert coverage[0] == pytest.approx(100 * np.mean(errors <= bounds))
    assert f"The worst case: sample {errors.argmax()}," in page.text
    questions = ["How good is the model?", "Where is it wrong?", "Would more samples help?"]
    assert sorted(questions, key=page.text.index) == questions

    assert HOSTILE in page.text and not page.tags & {"script", "i", "link"}
    assert all(link.startswith("data:image/png") for link in page.links)
    captions = [caption for caption, _ in page.pictures]
    assert captions.count("Truth, magnitude") == 2 and "Root mean square error" in captions
    coloured = np.ptp(dict(page.pictures)["Truth, magnitude"][..., :3], axis=2) > 0.1
    assert coloured.mean() > 0.3

    # In a sum the shares of the variance are those of the terms.
    variances = np.random.default_rng(0).uniform(0, 1, (50, 3)).var(axis=0) * [1, 4, 0]
    for name, share in zip(["place", "size", "<i>idle</i>"], variances, strict=True):
        assert page.numbers(name)[1] == pytest.approx([share / variances.sum()] * 2, abs=0.02)


def test_a_loaded_model_needs_no_test_data(fitted, launch, tmp_path):
    fitted[0].save(tmp_path / "model.h5")
    launch(1, "-m", "rrff_fenicsx", "report", "model.h5", cwd=tmp_path)
    page = Page((tmp_path / "report.html").read_text())
    assert "Give test data" in page.text and page.numbers("place")
    assert "Root mean square error" in dict(page.pictures)


def test_the_forecast_tells_noise_from_a_shortage_of_samples(tmp_path):
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 1, (120, 2))
    clean = 3 + np.sin(9 * X[:, :1]) * np.cos(7 * X[:, 1:])
    noisy = 3 + X[:, :1] + 0.3 * rng.standard_normal((120, 1))
    for outputs, answer in [(clean, "Yes. Twice"), (noisy, "Hardly.")]:
        assert answer in report(rf.Surrogate(2, 1).fit(X, outputs), tmp_path).text


def test_interactions_and_categories(tmp_path):
    rng = np.random.default_rng(0)
    signs = {"left": -1, "right": 1}
    X = [[x, side] for x in np.linspace(-1, 1, 20) for side in signs]
    X = [X[i] for i in rng.permutation(len(X))]
    page = report(rf.Surrogate(2, 1).fit(X, [[3 + x * signs[side]] for x, side in X]), tmp_path)
    for name in ("parameter 0", "parameter 1"):
        assert page.numbers(name) == [pytest.approx([0, 1], abs=0.03)]


def test_test_data_from_elsewhere_is_called_so(tmp_path):
    X = np.linspace(0, 1, 30)[:, None]
    surrogate = rf.Surrogate(1, 1).fit(X, 2 + np.sin(5 * X))
    page = report(surrogate, tmp_path, X + 2, 2 + np.sin(5 * (X + 2)))
    assert "far from the training data" in page.text and "more than twice" in page.text


@pytest.mark.parallel
def test_trajectories_are_shown_at_their_worst_time(comm, shared_tmp):
    V = fem.functionspace(mesh.create_unit_interval(comm, 12), ("Lagrange", 1))
    times, X = np.linspace(0, 1, 5), np.random.default_rng(0).uniform(0, 1, (16, 2))

    def run(p, jolt=0):
        steps = [fem.Function(V) for _ in times]
        for u, t in zip(steps, times, strict=True):
            u.interpolate(lambda x, t=t: 1 + t * p[0] * x[0] + jolt * (t == 0.75))
        return {"u": steps, "sum": [[1 + t * p[1] + jolt * (t == 0.5)] for t in times]}

    surrogate = rf.Surrogate(2, {"u": V, "sum": 1}, times=times).fit(X[:12], map(run, X[:12]))
    page = report(surrogate, shared_tmp, X[12:], (run(p, 1) for p in X[12:]))
    assert page.text.count("at its worst time, 0.75") == page.text.count("its worst time, 0.5") == 2
    assert "Root mean square error" in dict(report(surrogate, shared_tmp).pictures)


@pytest.mark.parallel
def test_each_case_is_drawn_on_its_own_shape(comm, shared_tmp):
    def solve(height):
        plate = mesh.create_rectangle(comm, [[0, 0], [1, height]], [3, 3])
        u = fem.Function(fem.functionspace(plate, ("Lagrange", 1)))
        u.interpolate(lambda x: 1 + np.sin(3 * x[1]))
        return u

    samples = [solve(height) for height in np.linspace(0.2, 0.5, 8)]
    surrogate = rf.Surrogate(0, samples[0].function_space, varying_mesh=True).fit(None, samples)
    with warnings.catch_warnings(action="error"):
        page = report(surrogate, shared_tmp, None, [solve(0.3), solve(0.35), solve(1.0)])
    median, worst = (len(pixels) for caption, pixels in page.pictures if caption == "Truth")
    assert worst > 1.5 * median and "far from the training data" in page.text


@pytest.mark.parallel
@pytest.mark.parametrize(("cell", "faces"), [("tetrahedron", 48), ("hexahedron", 24)])
def test_only_the_boundary_of_a_solid_is_drawn(comm, cell, faces):
    cube = mesh.create_unit_cube(comm, 2, 2, 2, mesh.CellType[cell])
    parts = [basix.ufl.element("Lagrange", cell, 1), basix.ufl.element("N1E", cell, 1)]
    u = fem.Function(fem.functionspace(cube, basix.ufl.mixed_element(parts)))
    u.sub(0).interpolate(lambda x: x[0] - 2 * x[2])
    u.sub(1).interpolate(lambda x: np.array([-x[1], x[0], 1 + 0 * x[0]]))
    surface = Surface(cube)
    x, scalar, vector = surface.points(cube), surface.values(u, (0,)), surface.values(u, (1,))
    assert len(x) == (faces if comm.rank == 0 else 0)
    if comm.rank == 0:
        assert np.allclose(scalar[..., 0], x[..., 0] - 2 * x[..., 2])
        assert np.allclose(vector[..., 1], x[..., 0])


@pytest.mark.parallel
def test_misuse_is_refused(fitted, shared_tmp):
    surrogate, test = fitted
    for arguments, message in [
        ((shared_tmp / "model.h5",), r"\.html"),
        ((test,), r"\.html"),
        ((shared_tmp / "a.html", test[:0]), "no samples"),
    ]:
        with pytest.raises(rf.InputError, match=message):
            surrogate.report(*arguments)
    with pytest.raises(rf.NotFittedError):
        rf.Surrogate(1, 1).report(shared_tmp / "a.html")


def test_a_notebook_shows_a_summary(fitted):
    page = Page(fitted[0]._repr_html_())
    assert "50 samples" in page.text and "192 DOFs" in page.text and "script" not in page.tags
    assert "not fitted" in Page(rf.Surrogate(2, 1)._repr_html_()).text
