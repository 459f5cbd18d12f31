"""Puts the findings on a page. Jinja2 escapes every name, so that it stays text."""

from __future__ import annotations

import functools
import importlib.util
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import numpy as np
from dolfinx import fem

from rrff_fenicsx import __version__
from rrff_fenicsx.errors import InputError, counted
from rrff_fenicsx.fem.model.fitted import FittedModel
from rrff_fenicsx.fem.model.targets import Recovery
from rrff_fenicsx.fem.spaces.parts import Structure, parts_of
from rrff_fenicsx.io.files.atomic import PathLike, require_writable, write_text
from rrff_fenicsx.parallel.collective import on_root
from rrff_fenicsx.parallel.progress import showing_steps, step
from rrff_fenicsx.report.learning_curve import LearningCurve, learning_curve
from rrff_fenicsx.report.measuring import CONFIDENCES, Measured, Predictor, Tester
from rrff_fenicsx.report.sensitivity import Influence, are_correlated, factors_of, influences
from rrff_fenicsx.report.views import FieldViews, NumberViews, Picture, View, percent

_NO_PICTURES = "The report has no pictures. For those: pip install matplotlib"


class Part(NamedTuple):
    """All that the page says of one part of the output."""

    name: str
    held_out_error: float
    test: Measured | None
    views: list[View]
    curve: LearningCurve
    influences: list[Influence]

    @property
    def histogram(self) -> Picture | None:
        errors = self.test.errors if self.test else np.empty(0)
        errors = errors[(errors > 0) & np.isfinite(errors)]
        caption = f"The errors of {self.name}"
        return Picture(caption, lambda f: f.histogram(errors)) if len(errors) > 1 else None

    @property
    def curve_picture(self) -> Picture:
        curve, caption = self.curve, "The error against the number of samples"
        return Picture(caption, lambda figures: figures.learning_curve(curve.counts, curve.errors))


def write_report(
    path: PathLike, predictor: Predictor, model: FittedModel, inputs: Any, outputs: Any
) -> None:
    """Write the page for ``predictor``, whose fitted model is ``model``. Collective."""
    comm = model.outputs.comm
    if not isinstance(path, str | Path) or Path(path).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"The report is a web page, so its path must end in .html, not {path!r}.")
    require_writable(path, comm)
    factors = factors_of(model.inputs, _headings(predictor, "inputs"))
    with showing_steps("Writing the report", comm):
        tester, tests, doubts = None, [], []
        if inputs is not None or outputs is not None:
            step("testing")
            tester = Tester(predictor, inputs, outputs, comm)
            with warnings.catch_warnings(record=True, action="always") as caught:
                tests = tester.measure()
            doubts = [str(w.message) for w in caught]
        parts = []
        for i, (name, head) in enumerate(zip(_names(model), model.heads, strict=True)):
            step(f"examining {name}")
            test = tests[i] if tests else None
            with warnings.catch_warnings(action="ignore"):  # The page has them once.
                views = _views(predictor, model, i, tester, test)
            curve = learning_curve(head.pipeline, predictor.regressor)
            error = head.pipeline.core.summary()["held_out_error"]
            parts.append(Part(name, error, test, views, curve, influences(head.pipeline, factors)))
        facts = {
            "parts": parts,
            "trained": len(model.heads[0].pipeline.core.inputs),
            "tested": len(tester) if tester else 0,
            "doubts": [*dict.fromkeys(doubts), *_doubts(model, parts)],
            "correlated": bool(factors) and are_correlated(model.heads[0].pipeline, factors),
        }
        step("drawing")
        on_root(comm, lambda: write_text(Path(path), _render(facts)))


def summary_html(predictor: Predictor, model: FittedModel | None) -> str:
    """A small table for a notebook. Not collective."""
    errors = (
        [head.pipeline.core.summary()["held_out_error"] for head in model.heads] if model else []
    )
    rows = []
    for role, side, own in (
        ("Input", predictor.input_space, []),
        ("Output", predictor.output_space, errors),
    ):
        for i, (title, part) in enumerate(
            zip(Structure.of(side).titles(role), parts_of(side), strict=True)
        ):
            rows.append(
                {"title": title, "description": _describe(part), "error": own[i] if own else None}
            )
    samples = len(model.heads[0].pipeline.core.inputs) if model else 0
    return _templates().get_template("summary.html").render(rows=rows, samples=samples)


def _views(
    predictor: Predictor, model: FittedModel, i: int, tester: Tester | None, test: Measured | None
) -> list[View]:
    space = parts_of(predictor.output_space)[i]
    views: FieldViews | NumberViews
    if isinstance(space, fem.FunctionSpace):
        # Test data with varying meshes has cells of its own.
        if tester and predictor.varying_mesh:
            space = tester.pair(0)[i][0].function_space
        views = FieldViews(space)
    else:
        name = str(model.outputs.structure.names[i])
        default = [_names(model)[i]] if space == 1 else []
        views = NumberViews(space, _headings(predictor, "outputs").get(name, default))
    if tester and test:
        return views.compared(tester, i, test)
    rows = [head.side.unpack(head.pipeline.decoder.error[None])[0] for head in model.heads]
    deviations = Recovery(model.outputs, [None] * len(rows)).deviations(rows)
    return views.expected(model.outputs.structure.split(deviations, "The deviation")[i])


def _doubts(model: FittedModel, parts: list[Part]) -> list[str]:
    doubts = []
    if runs := model.heads[0].pipeline.core.choices.get("apparent_runs"):
        doubts.append(
            f"The training samples look like the steps of {runs} runs, but the fit was given no "
            "groups. The held-out error and the bounds are then too small for a new run."
        )
    for part in parts:
        if (
            part.test
            and len(part.test.errors) >= 10
            and part.test.mean > 2 * part.held_out_error > 1e-9
        ):
            doubts.append(
                f"The test error of {part.name} is more than twice the held-out one. The test data "
                "may differ from the training data, or a few samples may dominate."
            )
    return doubts


def _render(facts: dict[str, Any]) -> str:
    figures = None
    if importlib.util.find_spec("matplotlib") is None:
        warnings.warn(_NO_PICTURES, stacklevel=2)
        facts = facts | {"doubts": [*facts["doubts"], _NO_PICTURES]}
    else:
        figures = importlib.import_module("rrff_fenicsx.report.figures")
    page = _templates().get_template("page.html")
    text = page.render(facts, figures=figures, confidences=CONFIDENCES, version=__version__)
    return text.strip().encode("ascii", "xmlcharrefreplace").decode() + "\n"


@functools.cache
def _templates() -> jinja2.Environment:
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters["percent"] = percent
    return templates


def _names(model: FittedModel) -> list[str]:
    structure = model.outputs.structure
    if structure.kind == "dict":
        return list(structure.names)
    return structure.titles("output") if structure.kind == "list" else ["the output"]


def _headings(predictor: Predictor, role: str) -> dict[str, list[str]]:
    """The headings of each part that was read from a table."""
    parts = predictor.metadata.get("columns", {}).get(role, {})
    return {str(name): list(map(str, headings)) for name, headings in parts.items()}


def _describe(part: fem.FunctionSpace | int) -> str:
    if not isinstance(part, fem.FunctionSpace):
        return counted(part, "number")
    element, dofmap = part.ufl_element(), part.dofmap
    kind = "mixed" if element.is_mixed else f"{element.family_name}{element.degree}"
    size = dofmap.index_map.size_global * dofmap.index_map_bs
    return f"{kind} on {part.mesh.topology.cell_name()} cells, {size:,} DOFs"
