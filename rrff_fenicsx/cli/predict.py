"""``rrff predict``."""

import itertools
import re
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Annotated, Any

from dolfinx.fem import Function
from typer import Option

from rrff_fenicsx.cli.data_options import Data, announce, reads_data, require_apart
from rrff_fenicsx.cli.model_commands import Model
from rrff_fenicsx.cli.shapes import target_spaces
from rrff_fenicsx.dataset_reader import SampleFiles
from rrff_fenicsx.errors import ExtrapolationWarning, InputError, counted
from rrff_fenicsx.fem.spaces.parts import Structure
from rrff_fenicsx.io.fields.steps import Label
from rrff_fenicsx.io.results.array_writer import is_history
from rrff_fenicsx.io.results.writing import RESULT_SUFFIXES, write_results
from rrff_fenicsx.surrogate import Surrogate

_BARE = "prediction"  # The name of an output that has none.


@reads_data(outputs=False)
def predict(
    model: Model,
    data: Data,
    output: Annotated[
        Path, Option("--output", "-o", help=f"A file that ends in {', '.join(RESULT_SUFFIXES)}.")
    ] = Path("prediction.xdmf"),
    shapes: Annotated[
        str | None, Option(help="For a varying mesh: each sample's, as a folder or 'pattern'.")
    ] = None,
    uncertainty: Annotated[
        bool, Option("--uncertainty", help="Also write standard deviations and error bounds.")
    ] = False,
    confidence: Annotated[
        float | None, Option(help="Of the bounds, by default 0.9. It implies --uncertainty.")
    ] = None,
) -> None:
    """Predict the output of each input. Many make one time series, or one a trajectory."""
    require_apart(output, [str(model)])
    surrogate = Surrogate.load(model)
    opened = data.open(surrogate, output=output, further=shapes)
    if isinstance(opened, SampleFiles):
        announce(opened)
    tables = [*data.files, *data.sides["inputs"]]
    spaces, count = target_spaces(surrogate, opened, shapes, data.options, tables)
    inputs = None if surrogate.input_space == 0 else opened.inputs
    names = _Names(surrogate)
    samples: Iterator[dict[str | None, Any]]
    if uncertainty or confidence is not None:
        found = _uncertainties(surrogate, inputs, spaces, 0.9 if confidence is None else confidence)
        samples = itertools.starmap(names.with_uncertainty, found)
    else:
        samples = map(names.by_part, surrogate.predictions(inputs, space=spaces))
    written = write_results(output, samples, headings=names.headings, labels=names.labels)
    files = written if len(written) <= 3 else [written[0], "...", written[-1]]
    print(f"Wrote {counted(count, 'prediction')} to {', '.join(map(str, files))}.")


def _uncertainties(
    surrogate: Surrogate, inputs: Iterable | None, spaces: Iterable | None, confidence: float
) -> Iterator[Any]:
    """One for each input, and then one warning for all that are doubtful in the same way."""
    doubts: dict[str, list[int]] = {}
    given = (itertools.repeat(None) if own is None else own for own in (inputs, spaces))
    for i, (value, space) in enumerate(zip(*given, strict=False)):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ExtrapolationWarning)
            found = surrogate.uncertainty(value, confidence, space=space)
        for warning in caught:
            doubts.setdefault(str(warning.message), []).append(i)
        yield found
    for message, samples in doubts.items():
        where = f"For {len(samples)} of the inputs, first sample {samples[0]}"
        warnings.warn(f"{where}: {message}", ExtrapolationWarning, stacklevel=2)


class _Names:
    """What the outputs are called in result files. A bare output is the part None.

    Attributes:
        headings: Of the columns of numbers, by part.
        labels: Of the fields, by part.
    """

    def __init__(self, surrogate: Surrogate) -> None:
        self._structure = structure = Structure.of(surrogate.output_space)
        columns = surrogate.metadata.get("columns", {})
        self._parts: list[str | None] = [
            {"single": None, "list": f"part{name}"}.get(structure.kind, name)
            for name in structure.names
        ]
        self.headings: dict[str, list[str]] = dict(columns.get("outputs", {}))
        self.labels: dict[str, Label] = {}
        for key, part in zip(map(str, structure.names), self._parts, strict=True):
            label = Label(part or _BARE, 0)
            if stored := columns.get("fields", {}).get(key):
                label = Label(stored["name"], stored["width"], tuple(stored["components"]))
                # A part is named after its key, in the letters that a name may have.
                if part not in (None, re.sub(r"\W+", "_", label.name).strip("_")):
                    label = label._replace(name=part)
            self.labels[part or _BARE] = label
            if (std := _beside(part, "std")) not in self._parts:
                self.labels[std] = label._replace(name=f"{label.name}_std")
                if key in self.headings:
                    self.headings[std] = [f"{heading}_std" for heading in self.headings[key]]

    def by_part(self, prediction: Any) -> dict[str | None, Any]:
        values = dict(zip(self._parts, self._structure.split(prediction, "A result"), strict=True))
        bare: Any = values.get(None)
        for step in bare if is_history(bare) else [bare]:
            if isinstance(step, Function):
                step.name = _BARE
        return values

    def with_uncertainty(self, prediction: Any, std: Any, bound: Any) -> dict[str | None, Any]:
        sample = self.by_part(prediction)
        for what, values in (("std", std), ("bound", bound)):
            for part, value in zip(self._parts, self._structure.split(values, what), strict=True):
                if (name := _beside(part, what)) in sample:
                    raise InputError(f"An output is called {name}, which --uncertainty needs.")
                sample[name] = value
        return sample


def _beside(part: str | None, what: str) -> str:
    return what if part is None else f"{part}_{what}"
