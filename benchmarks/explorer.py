"""From a slider's move to the new values in the page, at 100,000 DOFs, without the drawing."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI

import numpy as np
import psutil
from dolfinx import fem, mesh

import rrff_fenicsx as rf
from benchmarks.browser import choose, chromium, served

MOVES = 20
# Runs in the page. Vue applies an answer in microtasks, and vtk.js draws later, from a timer.
_TIMED_MOVE = """async ([slider, key]) => {
  const trigger = trame.trigger, began = performance.now();
  const answer = await new Promise((resolve, reject) => {
    setTimeout(() => reject(new Error(`${slider} got no answer.`)), 60000);
    trame.trigger = (...args) => {
      const asked = trigger.apply(trame, args);
      asked.then(resolve);
      return asked;
    };
    document.querySelector(slider).dispatchEvent(new KeyboardEvent("keydown", { key }));
  });
  await scheduler.postTask(() => {}, { priority: "user-blocking" });
  const milliseconds = performance.now() - began;
  trame.trigger = trigger;
  for (let i = 0; i < 3; i++) await new Promise(requestAnimationFrame);
  const arrays = [answer, answer.geometry ?? {}].flatMap(Object.values);
  return [milliseconds, arrays.reduce((sum, array) => sum + (array?.byteLength ?? 0), 0)];
}"""


def spot(space, p, t=0.0):
    """A formula stands in for a solver: a spot that the inputs move, widen and strengthen."""

    def formula(x):
        squares = (x[0] - 0.3 - 0.3 * p[0] - 0.2 * t) ** 2 + (x[1] - 0.3 - 0.4 * p[1]) ** 2
        return np.tile(
            0.1 * (1 + p[2]) * np.exp(-(10 + 20 * p[3]) * squares), (space.value_size, 1)
        )

    u = fem.Function(space)
    u.interpolate(formula)
    return u


def models():
    """The name, the model, and the sliders to time."""
    inputs = np.random.default_rng(0).random((100, 4))
    cube = mesh.create_unit_cube(MPI.COMM_SELF, 16, 16, 15)
    V = fem.functionspace(cube, ("Lagrange", 2, (3,)))
    model = rf.Surrogate(4, {"displacement": V}, local_correction=False)
    model.fit(inputs, {"displacement": (spot(V, p) for p in inputs)})
    yield "solid, warped", V, model, ["#input-0", "#plane"]

    V = fem.functionspace(mesh.create_unit_square(MPI.COMM_SELF, 316, 316), ("Lagrange", 1))
    model = rf.Surrogate(4, V, local_correction=False)
    yield "plane", V, model.fit(inputs, (spot(V, p) for p in inputs)), ["#input-0"]

    times, few = np.linspace(0, 1, 11), inputs[:30]
    runs = ([spot(V, p, t) for t in times] for p in few)
    yield "trajectory", V, rf.Surrogate(4, V, times=times).fit(few, runs), ["#time"]


def timed_moves(page, slider):
    """The server's processor time is of use on a busy machine, where wall times are not."""
    (server,) = (child for child in psutil.Process().children() if "explore" in child.cmdline())
    handle = f"{slider} [role=slider]"
    page.evaluate(_TIMED_MOVE, [handle, "ArrowRight"])
    before = sum(server.cpu_times()[:2])
    moves = np.array([page.evaluate(_TIMED_MOVE, [handle, "ArrowRight"]) for _ in range(MOVES)])
    return {
        "median_ms": np.median(moves[:, 0]),
        "worst_ms": moves[:, 0].max(),
        "server_processor_ms": 1e3 * (sum(server.cpu_times()[:2]) - before) / MOVES,
        "MB": moves[:, 1].mean() / 1e6,
    }


def run() -> Iterator[dict]:
    with tempfile.TemporaryDirectory() as folder, chromium() as browser:
        for name, space, model, sliders in models():
            model.save(path := Path(folder, "model.h5"))
            dofs = space.dofmap.index_map.size_global * space.dofmap.bs
            with served(path) as url, browser.new_page() as page:
                page.goto(url)
                page.locator(".colour-bar").wait_for(timeout=120_000)
                for slider in sliders:
                    if slider == "#plane":
                        choose(page, ".cut", "across y")
                    yield {"model": name, "dofs": dofs, "slider": slider} | timed_moves(
                        page, slider
                    )
