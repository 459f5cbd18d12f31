"""What the headings of columns say: coordinates, row numbers, quantities and swept parameters."""

import re
import string

_PLACE = r"(?:coord\w*?|location|loc|position|pos|centroid|cent(?:er|re)|point|node|cell)"
_UNIT = r"(?: ?[(\[][^@]*|[_/ ][cmu\xb5]?m)?"
_AXIS = re.compile(
    rf"(?:{_PLACE}[ _.:\[-]*(?:in )?)?(?P<letter>[xyzr])\]?(?:[ _.-]?(?:{_PLACE}|grid))?{_UNIT}"
    r"|(?:points|coords|coordinates|cell_?centers)[:_ ](?P<from_zero>[012])"
    r"|(?:coord[.-])?coor(?P<from_one>[123])(?: .*)?"
)
_INDEX = re.compile(
    r"|#|unnamed: 0|(?:sample|node|point|cell|element|elem|vertex|case|run|row|design"
    r"|(?:sim|simulation|job|trial|test|experiment|scenario)(?=.))?[ _.-]?"
    r"(?:id|index|idx|no\.?|nr\.?|num|number|label|#)?"
)
# Unlike these, ID may be an inner diameter, and "number" or "cell" a count of anything.
_PLAIN_INDEX = re.compile(r"|.*#|unnamed: 0|idx|.*(?:sample|case|run|row|design).*|\w+[ _.-]\w+\.?")
_BOOKKEEPING = re.compile(
    r"vtk[a-z]+|points[_ ]magnitude|arc_length|(?:block|process) ?(?:id|number)"
    r"|section point|int(?:egration)?\.? ?(?:point|pt)"
)
_TIME = re.compile(r"(?:t|time|step|time ?step)(?: ?[(\[].*)?")
_CLOCK = re.compile(
    r"t(?: ?[(\[](?:[mu\xb5n]?s|sec|min|h|d|-)[)\]])?"
    r"|(?i:(?:(?:flow|physical|solution|simulation|total|step)[ _.-]?)?times?"
    r"(?: ?[(\[/].*|[_ ](?:[mun]?s|sec|seconds|min|h|days?))?)"
)
# These may be parameters too, so they are the time only in a run's own table.
_LIKELY_CLOCK = re.compile(
    r"(?i:(?:[a-z]+[ _.-]|sim)?time(?:stamp|value)?(?![a-z]).*|elapsed.*|(?:second|hour|day)s)"
    r"|t[ _]?[(\[/_](?:[mu\xb5n]?s|sec|min|h|d|days?|a|y|yr|years?)[)\]]?"
)
_STEP_WORD = re.compile(r"(?:time[ _-]?)?step|ts|frame|inc(?:rement)?|iter(?:ation)?|snap(?:shot)?")
_SECOND_WORDS = re.compile(r"location|coordinate|number|label|id", re.IGNORECASE)
_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_SETTING = re.compile(rf"\s*(?:\d+: *)?([^\s=]+) *= *({_NUMBER})(?: *[^\d\s.+-][^=]*)?\s*")
_RUN_WORD = re.compile(r"(?:case|run|sample|sim|simulation|design|scenario|test|job)(?![a-z])")
_COMPONENT = re.compile(r".*:\d|(\w+)[.-]\1\d+(?: .*)?")


def plain_headings(name: str, size: int) -> list[str]:
    """For a row of numbers that has only a name."""
    return [name] if size == 1 else [f"{name}_{i}" for i in range(size)]


def is_index(name: str) -> bool:
    """Whether a heading is that of a sample's, node's or cell's number."""
    return bool(_INDEX.fullmatch(name.lower()))


def is_plainly_index(name: str) -> bool:
    """Whether a heading can be nothing but such a number."""
    return is_index(name) and bool(_PLAIN_INDEX.fullmatch(name.lower()))


def numbers_places(name: str) -> bool:
    """Whether a heading is that of a node's or a cell's number."""
    return is_index(name) and name.lower().startswith(("node", "point", "vertex", "cell", "elem"))


def is_run_word(word: str) -> bool:
    return bool(_RUN_WORD.fullmatch(word.lower()))


def is_step_word(word: str) -> bool:
    return bool(_STEP_WORD.fullmatch(word.lower()))


def is_clock(name: str) -> bool:
    """Whether a heading is that of the time itself. ``T`` and ``t (mm)`` are not."""
    return bool(_CLOCK.fullmatch(name))


def is_likely_clock(name: str) -> bool:
    """Whether a heading is that of the time, if its column increases: ``elapsed``, ``t_s``."""
    return bool(_LIKELY_CLOCK.fullmatch(name))


def is_bookkeeping(name: str) -> bool:
    """Whether a column in a table of points holds no result, as ParaView's own arrays do not."""
    return bool(_BOOKKEEPING.fullmatch(name.lower()))


def is_time(name: str) -> bool:
    """Whether a heading may be that of a time or a step."""
    return bool(_TIME.fullmatch(name.lower())) or is_clock(name)


def axis_of(name: str) -> str | None:
    """The axis, x, y, z or r, whose coordinate a heading names."""
    if (match := _AXIS.fullmatch(name.lower())) is None:
        return None
    return match["letter"] or "xyz"[int(match["from_zero"] or int(match["from_one"]) - 1)]


def coordinate_columns(names: list[str]) -> list[int]:
    """The columns of coordinates, in the order of their axes. Only x can stand alone."""
    first = {axis_of(name): column for column, name in reversed(list(enumerate(names)))}
    for axes in ("xyz", "xy", "xz", "xr", "rz", "yz", "x"):
        if all(axis in first for axis in axes):
            return [first[axis] for axis in axes]
    return []


def rejoined(cells: list[str], delimiter: str | None) -> list[str]:
    """Headings that were cut at their own spaces or commas, as ``T (K) @ q=1, k=2`` is."""
    names: list[str] = []
    for cell, following in zip(cells, [*cells[1:], ""], strict=False):
        last = names[-1] if names else ""
        goes_on = "@" in last and "=" in cell and "@" not in cell
        if delimiter is None and names:
            unclosed = last.count("(") + last.count("[") > last.count(")") + last.count("]")
            unit = "=" in last and not following.startswith(("(", "@"))
            goes_on |= unclosed or unit or last.endswith("@") or cell.startswith(("(", "[", "@"))
            goes_on |= bool(_SECOND_WORDS.fullmatch(cell))
        if goes_on:
            names[-1] += f"{delimiter or ''} {cell}"
        else:
            names.append(cell)
    return names


def quantity(name: str) -> str:
    """A heading without its unit and its sweep: ``T`` for ``T (K) @ q=1``."""
    return re.sub(r"\s+[(\[].*", "", name.partition("@")[0]).strip()


def stem(name: str) -> str:
    """A quantity without its numbers, which the samples ``T0`` and ``T1`` share."""
    return re.sub(r"[ _.:=-]*\d+(?:[.,]\d+)?(?:[eE][+-]?\d+)?", "", quantity(name))


def swept_parameters(name: str) -> dict[str, float]:
    """The settings in one of COMSOL's headings. Empty if it has none, or one is not a number."""
    settings = [_SETTING.fullmatch(item) for item in re.split("[,;]", name.partition("@")[2])]
    return {m[1]: float(m[2]) for m in settings if m} if all(settings) else {}


def of_one_quantity(names: list[str]) -> bool:
    """Whether headings only count or name runs of one thing, as u1, u2 or a, b, c do."""
    if len(names) == 1:
        return True
    if len(names) <= 9 and all(_COMPONENT.fullmatch(name) for name in names):
        return False
    lower = [name.lower() for name in names]
    return (
        len({stem(name) for name in names}) == 1
        or lower[:26] == list(string.ascii_lowercase[: len(names)])
        or all(_RUN_WORD.match(name) for name in lower)
    )
