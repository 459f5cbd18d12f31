"""Time each program plainly, under ``rrff run``, and with the best of PETSc's own options."""

import argparse
from collections.abc import Iterator, Sequence
from statistics import geometric_mean

from benchmarks.program_ratios.launching import PROGRAMS, RRFF_RUN, Run, launch
from benchmarks.program_ratios.petsc_options import CANDIDATES

Way = tuple[str, Sequence[str], str]
MODES = {"exact": "`rrff run`", "tolerance": "`--tolerance 1e-3`", "petsc": "PETSc's options"}


def run(arguments: Sequence[str] = ()) -> Iterator[dict]:
    settings = _parse(arguments)
    clock, rows = "processor" if settings.processor else "wall", []
    for ranks in settings.ranks:
        for name in settings.names or PROGRAMS:
            ways = _ways(name, settings.modes)
            plain, *others = _mean_runs(name, ranks, [("plain", (), ""), *ways], settings)
            assert plain is not None
            for (mode, _, options), other in zip(ways, others, strict=True):
                row = {"name": name, "ranks": ranks, "mode": mode, "plain": plain.loop[clock]}
                if other is not None:
                    print(other.stderr if settings.verbose else "", end="")
                    row |= _compare(other, plain, clock)
                rows.append(row | ({"options": options} if options else {}))
                yield rows[-1]
    for ranks in settings.ranks:
        if shown := [row for row in rows if row["ranks"] == ranks and row["mode"] in MODES]:
            print(f"\nOn {ranks} rank(s), by {clock} time. A ratio is the loop's (the process's).")
            print("\n" + _table(shown))
    if failed := [f"{r['name']} ({r['mode']})" for r in rows if "loop" not in r]:
        print(f"\nFailed: {', '.join(failed)}")


def _parse(arguments: Sequence[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks programs", description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", help=f"any of {', '.join(PROGRAMS)}; all by default")
    add("--ranks", nargs="+", type=int, default=[1, 2])
    add("--modes", nargs="*", choices=[*MODES, "search"], default=list(MODES))
    add("--processor", action="store_true", help="use processor time, on a busy machine")
    add("--repeats", type=int, default=2, help="runs of each kind, of which the mean counts")
    add("--small", action="store_true", help="shrink the programs, to try the harness")
    add("--verbose", action="store_true", help="show the report of each `rrff run`")
    settings = parser.parse_args(arguments)
    if unknown := set(settings.names) - set(PROGRAMS):
        parser.error(f"There is no program {unknown.pop()!r}. Choose from {', '.join(PROGRAMS)}.")
    return settings


def _ways(name: str, modes: Sequence[str]) -> list[Way]:
    """Each mode asked for, with its runner and its PETSc options."""
    ways = [
        ("exact", RRFF_RUN, ""),
        ("tolerance", (*RRFF_RUN, "--tolerance", "1e-3"), ""),
        ("petsc", (), CANDIDATES[name][0]),
        *(("search", (), options) for options in CANDIDATES[name]),
    ]
    return [way for way in ways if way[0] in modes]


def _mean_runs(
    name: str, ranks: int, ways: list[Way], settings: argparse.Namespace
) -> list[Run | None]:
    """None is a way that failed. The ways take turns, because a shared machine's speed drifts.

    The fastest run would flatter a short one, which fits into a quiet moment more often.
    """
    launch(name, ranks, RRFF_RUN, small=True)  # Compiles the forms.
    runs: list[list[Run]] = [[] for _ in ways]
    for _ in range(settings.repeats):
        for (_, runner, options), own in zip(ways, runs, strict=True):
            try:
                own.append(launch(name, ranks, runner, options, settings.small))
            except RuntimeError as error:
                print(error)
    complete = [own if len(own) == settings.repeats else [] for own in runs]
    return [Run.mean(own) if own else None for own in complete]


def _compare(other: Run, plain: Run, clock: str) -> dict:
    row = {
        "loop": plain.loop[clock] / other.loop[clock],
        "process": plain.process[clock] / other.process[clock],
        "difference": other.difference(plain),
        "saved": plain.loop[clock] - other.loop[clock],
    }
    return row | ({} if other.estimated_saving is None else {"estimate": other.estimated_saving})


def _table(rows: list[dict]) -> str:
    """Markdown, with a line for each program and a group of columns for each mode."""
    plain = {row["name"]: row["plain"] for row in rows}
    columns = [
        ["Program", *plain, "Geometric mean"],
        ["Plain loop, s", *(f"{seconds:.1f}" for seconds in plain.values()), ""],
    ]
    for mode, title in MODES.items():
        if own := [row for row in rows if row["mode"] == mode]:
            columns.append([title, *map(_ratios, [*own, _means(own)])])
            columns.append(["Difference", *(_cell(r, "difference", ".0e") for r in own), ""])
        if any("estimate" in row for row in own):
            savings = (f"{_cell(r, 'saved', '.1f')} ({_cell(r, 'estimate', '.1f')})" for r in own)
            columns.append(["Saved (estimated), s", *savings, ""])
    head, *body = (f"| {' | '.join(cells)} |" for cells in zip(*columns, strict=True))
    return "\n".join([head, "|---" * len(columns) + "|", *body])


def _means(rows: list[dict]) -> dict:
    """Nothing if a run failed, as a mean of the others would flatter."""
    complete = all("loop" in row for row in rows)
    return {key: geometric_mean(r[key] for r in rows) for key in ("loop", "process") if complete}


def _ratios(row: dict) -> str:
    return f"{row['loop']:.2f} ({row['process']:.2f})" if "loop" in row else "failed"


def _cell(row: dict, key: str, style: str) -> str:
    return format(row[key], style) if key in row else "-"
