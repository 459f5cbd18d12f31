"""The rules of docs/architecture.md."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# A module belongs to the longest name that it starts with. It may import those on earlier lines.
ORDER = """
    errors checkout meshes __version__
    parallel
    regression.arrays
    regression.methods regression.reduction
    regression.tuning regression.local
    regression.trust
    regression
    fem.meshes
    fem.spaces
    fem.transfer
    fem.shapes fem.time
    fem.solving fem.model
    fem.forms
    fem.reduced
    io.files
    io.cells
    io.meshes io.tables io.arrays io.storage
    io.fields
    io.sources
    io.values
    io.samples
    io.results
    io
    dataset_side dataset
    acceleration.call acceleration.steering acceleration.tally acceleration.policy
    acceleration.memory
    acceleration.hosts
    acceleration.guards acceleration.stages
    acceleration report explorer
    accelerator modelling
    dataset_reader generation surrogate sweep
    solvers
    demos reproduction
    running
    cli
    __main__
"""
LEVELS = {name: i for i, line in enumerate(ORDER.splitlines()) for name in line.split()}
LEVELS["fem"] = LEVELS["fem.meshes"] - 0.5


def level(module):
    parts = module.split(".")
    names = (".".join(parts[:length]) for length in range(len(parts), 0, -1))
    return next(LEVELS[name] for name in names if name in LEVELS)


@pytest.fixture(scope="module")
def trees():
    """The syntax of each module, by its name below the package."""
    files = {f: f.relative_to(ROOT) for f in (ROOT / "solvers").rglob("*.py")}
    files |= {f: f.relative_to(ROOT / "rrff_fenicsx") for f in ROOT.glob("rrff_fenicsx/**/*.py")}
    del files[ROOT / "rrff_fenicsx" / "__init__.py"]
    assert len(files) > 100
    return {
        ".".join(name.with_suffix("").parts): ast.parse(f.read_text()) for f, name in files.items()
    }


def imports(module, tree):
    for node in ast.walk(tree):
        names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        if isinstance(node, ast.ImportFrom):
            base = ["rrff_fenicsx", *module.split(".")[: -node.level]] if node.level else []
            source = ".".join([*base, *filter(None, [node.module])])
            names = [f"{source}.{alias.name}" for alias in node.names]
        yield from (name.partition(".")[2] for name in names if name.startswith("rrff_fenicsx."))


def test_imports_point_one_way(trees):
    pairs = [(own, other) for own, tree in trees.items() for other in imports(own, tree)]
    assert not [(own, other) for own, other in pairs if level(other) > level(own)]
