"""The pictures of the docs, each of inputs that the model has not seen."""

from pathlib import Path

from matplotlib.figure import Figure

import rrff_fenicsx as rf
from benchmarks.browser import choose, chromium, enter, served
from rrff_fenicsx.demos.bracket import EXAMPLE
from rrff_fenicsx.solvers import Heat, VoidPlate


def compare(name, columns, size, colours):
    """``columns`` has a solution and its prediction under each title."""
    figure = Figure(figsize=size, layout="constrained")
    axes = figure.subplots(2, len(columns))
    top = max(true.x.array.real.max() for true, _ in columns.values())
    for (title, pair), own in zip(columns.items(), axes.T, strict=True):
        own[0].set_title(title)
        for u, axis in zip(pair, own, strict=True):
            x, y, _ = u.function_space.tabulate_dof_coordinates().T
            cells, style = u.function_space.dofmap.list, {"cmap": colours, "vmin": 0, "vmax": top}
            drawn = axis.tripcolor(x, y, cells, u.x.array.real, shading="gouraud", **style)
            axis.set(aspect=1, xticks=[], yticks=[], xmargin=0, ymargin=0)
    for axis, label in zip(axes[:, 0], ("Solver", "Surrogate"), strict=True):
        axis.set_ylabel(label)
    figure.colorbar(drawn, ax=axes)
    Path("results").mkdir(exist_ok=True)
    figure.savefig(path := f"results/{name}.png", dpi=80)
    return {"wrote": path}


def time():
    problem = Heat()
    data = rf.generate(problem, 41)
    model = rf.Surrogate(4, problem.output_space, times=problem.times).fit(data[:40])
    numbers, true = data[40]
    predicted = model.predict(numbers)
    columns = {f"t = {data.times[k]:g}": (true[k], predicted[k]) for k in (8, 24, 40)}
    yield compare("time", columns, (9, 3.1), "inferno")


def shapes():
    plate = VoidPlate()
    stresses = rf.generate(plate, 304).outputs
    model = rf.Surrogate(0, plate.output_space, varying_mesh=True).fit(None, stresses[:300])
    columns = {
        f"Error {model.errors(None, [v])[0]:.1%}" + " " * i: (
            v,
            model.predict(space=v.function_space),
        )
        for i, v in enumerate(stresses[300:])
    }
    yield compare("shapes", columns, (9, 4.3), "viridis")


def explorer():
    """After ``rrff demo bracket -o out``."""
    with served("out/bracket-model.h5") as url, chromium() as browser:
        page = browser.new_page(viewport={"width": 1200, "height": 650})
        page.goto(url)
        for control, value in enumerate(EXAMPLE.values()):
            enter(page, control, value)
        choose(page, ".field", "von_mises_kPa")
        page.locator("figcaption", has_text="von_mises_kPa").wait_for()
        page.locator("h2").first.click()  # Takes the focus off the menu.
        page.screenshot(path=(path := "results/explorer.png"), animations="disabled")
    yield {"wrote": path}
