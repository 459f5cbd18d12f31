"""The table that ``rrff run`` prints at the end."""

from __future__ import annotations

from collections import Counter, defaultdict

from rrff_fenicsx.acceleration.driver import SOLVER
from rrff_fenicsx.acceleration.session import Entry, Session
from rrff_fenicsx.errors import counted

_MOST_ROWS, _MOST_AT_ONE_PLACE = 12, 4  # More solvers at one place share a row.
_WORTH_TELLING = 0.05  # A smaller share of the time saved is within the estimate's noise.


def summary(session: Session, seconds: float) -> str:
    """``seconds`` is the time that the program took."""
    places: dict[tuple[str, str], list[Entry]] = defaultdict(list)
    for entry in session.entries:
        places[entry.place, entry.kind].append(entry)
    if not places:
        return "rrff: the program made no solve by DOLFINx or PETSc"
    groups = [group for group in places.values() if len(group) > _MOST_AT_ONE_PLACE]
    groups += [[e] for group in places.values() if len(group) <= _MOST_AT_ONE_PLACE for e in group]
    groups.sort(key=lambda group: -sum(entry.policy.seconds for entry in group))
    rows = [_row(group, checks=session.checks) for group in groups[:_MOST_ROWS]]
    for place, tally in session.assemblies.items():
        if tally.spared:
            answers = f"{tally.spared} from stored matrices, {tally.assembled} assembled"
            calls = str(tally.spared + tally.assembled)
            rows.append([place, "assembly", calls, f"{tally.saved:.1f} s", answers])
    table = [["where", "what", "calls", "saved", "answered by"], *rows]
    widths = [max(len(row[i]) for row in table) for i in range(4)]
    lines = ["  ".join([*map(str.ljust, row, widths), row[-1]]) for row in table]
    if len(groups) > _MOST_ROWS:
        lines.append(f"and {counted(len(groups) - _MOST_ROWS, 'more solver')}")
    saved = sum(entry.policy.saved for entry in session.entries)
    saved += sum(tally.saved for tally in session.assemblies.values())
    if session.checks:
        lines.append(_verdict(session, seconds, saved))
    else:
        lines.append(f"{'saved' if saved >= 0 else 'lost'} about {abs(saved):.1f} s in all")
    return "\n".join(f"rrff: {line}" for line in lines)


def _row(group: list[Entry], *, checks: bool) -> list[str]:
    methods: Counter[str] = sum((entry.tally.methods for entry in group), Counter())
    reasons: Counter[str] = sum((entry.tally.reasons for entry in group), Counter())
    saved, spent = (sum(getattr(e.policy, name) for e in group) for name in ("saved", "seconds"))
    answers = ", ".join(f"{count} {method}" for method, count in methods.most_common())
    if saved <= _WORTH_TELLING * spent:
        reason = reasons.most_common(1)[0][0] if reasons else ""
        if methods.total() <= 2 * len(group):
            reason = "too few calls"
        elif reasons[reason] <= 2 * len(group):
            reason = "there was little to save" if set(methods) - {SOLVER} else "no method applied"
        answers += f" ({reason})"
    if checks:
        answers += f"; worst difference {max(e.tally.worst_difference for e in group):.1e}"
    return [group[0].place, group[0].kind, str(methods.total()), f"{saved:.1f} s", answers]


def _verdict(session: Session, seconds: float, saved: float) -> str:
    worst = max(entry.tally.worst_difference for entry in session.entries)
    fast = seconds - sum(entry.policy.checking for entry in session.entries)
    return (
        f"the worst difference from a plain solve was {worst:.1e}. "
        f"Without --check the program would be about {(fast + saved) / fast:.1f} times as fast"
    )
