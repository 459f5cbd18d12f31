"""Sets the named numbers of a .geo script, so that one file gives a family of shapes."""

import math
import numbers
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.io.files.text import decode

Constants = Mapping[str, object]

_NOT_CODE = re.compile(r'//[^\n]*|/\*.*?\*/|"[^"\n]*"', re.DOTALL)
_INCLUDE = re.compile(r'^\s*Include\s*"([^"]+)"', re.MULTILINE)
_BRACKETED = re.compile(r"DefineConstant\s*\[.*?\]\s*;", re.DOTALL)


def checked_constants(constants: Constants, text: str, path: Path) -> dict[str, list[float]]:
    """Each constant as a list of numbers, once the script is known to use its name."""
    if not isinstance(constants, Mapping):
        raise InputError(f"constants must be a dict of names and numbers, not {constants!r}.")
    code = _code_with_includes(text, path, set())
    checked = {}
    for name, value in constants.items():
        if name not in re.findall(r"[A-Za-z_]\w*", code):
            known = ", ".join(dict.fromkeys(re.findall(r"(?<![\w.])([a-zA-Z_]\w*)\s*=[^=]", code)))
            raise InputError(f"{path} has no constant {name!r}. It defines: {known or 'none'}.")
        items = np.atleast_1d(np.asarray(value, dtype=object)).tolist()
        if not (items and all(isinstance(x, numbers.Real) and math.isfinite(x) for x in items)):
            raise InputError(f"The constant {name} must be finite numbers, not {value!r}.")
        checked[name] = [float(x) for x in items]
    return checked


def without_assignments(text: str, names: list[str]) -> str:
    """The script less its first ``name = ...;`` for each name, which would undo the setting."""
    for name in names:
        code = _BRACKETED.sub(_blank, _NOT_CODE.sub(_blank, text))
        if found := re.search(rf"(?<![\w.]){name}\s*(?:\[\s*\]|\(\s*\))?\s*=(?!=)[^;]*;", code):
            text = text[: found.start()] + _blank(found) + text[found.end() :]
    return text


def _blank(match: re.Match[str]) -> str:
    """Spaces in place of the match, so that gmsh's messages keep their line numbers."""
    return re.sub(r"[^\n]", " ", match[0])


def _code_with_includes(text: str, path: Path, seen: set[Path]) -> str:
    code = _NOT_CODE.sub(" ", text)
    for name in _INCLUDE.findall(text):
        if (other := (path.parent / name).resolve()).is_file() and other not in seen:
            seen.add(other)
            code += "\n" + _code_with_includes(decode(other.read_bytes()), other, seen)
    return code
