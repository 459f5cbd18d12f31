"""Groups files into runs where each holds one step, as in ``run3/step_0010.vtu``."""

import os
from pathlib import Path
from typing import NamedTuple

from rrff_fenicsx.io.sources.name_values import Token, tokens, words
from rrff_fenicsx.io.sources.run_tables import possible_counts, run_tables
from rrff_fenicsx.io.sources.sources import ReadOptions
from rrff_fenicsx.io.tables import headings


class StepFiles(NamedTuple):
    """The files of one run, in increasing order of the number in their names.

    Attributes:
        label: The word before that number.
        are_times: Whether the numbers are times, as in ``t_0.25``, and do not only count steps.
    """

    name: str
    files: list[Path]
    numbers: list[float]
    label: str
    are_times: bool


def runs_of_steps(files: list[Path], options: ReadOptions, *, nested: bool) -> list[StepFiles]:
    """The runs that files in natural order make up, or none if each file is a sample.

    ``nested`` says that the source was a folder of folders, and not a pattern of files.
    """
    if options.samples_axis is not None or files[0].suffix.lower() == ".pvd":
        return []
    if not (runs := _grouped(files)):
        return []
    tables, named = run_tables(options), _has_step_word(runs[0])
    is_parameter = any(table.headed(runs[0].label) for table in tables if runs[0].label)
    if (is_parameter and not named) or any(len(table.values) == len(files) for table in tables):
        return []
    counts, asked = possible_counts(options), options.times is not None or options.over_time
    if asked and named:
        return runs
    if len(runs) == 1 or len(files) in counts:
        return []
    plausible = named or len({run.files[0].parent for run in runs}) == len(runs)
    return runs if len(runs) in counts or (plausible and (nested or asked or counts)) else []


def _grouped(files: list[Path]) -> list[StepFiles]:
    """By all of the path but the numbers of the step."""
    names = [str(path.with_suffix("")) for path in files]
    found = [tokens(name) for name in names]
    places = range(-1, -1 - min(map(len, found)), -1)
    labels = {i: "".join(words(names[0][: found[0][i].start])[-1:]) for i in places}

    def differing(among: list[list[Token]]) -> list[int]:
        return [i for i in places if len({own[i].value for own in among}) > 1]

    varied = differing(found)
    beside = [own for path, own in zip(files, found, strict=True) if path.parent == files[0].parent]
    # The last number; or a step with its time, as in step3_t0.25; or all that a folder varies.
    timed = [i for i in varied if headings.is_clock(labels[i])][:1]
    timed += [i for i in varied if timed and headings.is_step_word(labels[i])]
    alone = differing(beside) if len(beside) < len(files) else []
    for own in (varied[:1], timed, alone if len(alone) == 1 else []):
        if own and (runs := _grouped_by(files, names, found, own, labels[own[0]])):
            return runs
    return []


def _grouped_by(
    files: list[Path], names: list[str], found: list[list[Token]], places: list[int], label: str
) -> list[StepFiles]:
    """``places`` are those of the numbers that change within a run. The first orders its steps."""
    groups: dict[tuple[str, str], list[tuple[float, Path]]] = {}
    for path, name, own in zip(files, names, found, strict=True):
        around = name[: own[min(places)].start], name[own[max(places)].end :]
        groups.setdefault(around, []).append((float(own[places[0]].value), path))
    if 2 * len(groups) > len(files):
        return []
    are_times = headings.is_clock(label) or any(own[places[0]].value % 1 for own in found)
    folders = [os.path.dirname(before) for before, _ in groups]
    distinct = len(set(folders)) == len(folders)
    return [
        StepFiles(
            folder if distinct and folder else f"{before}*{after}",
            [path for _, path in steps],
            [number for number, _ in steps],
            label,
            are_times,
        )
        for folder, ((before, after), steps) in zip(folders, groups.items(), strict=True)
    ]


def _has_step_word(run: StepFiles) -> bool:
    return headings.is_step_word(run.label) or headings.is_clock(run.label)
