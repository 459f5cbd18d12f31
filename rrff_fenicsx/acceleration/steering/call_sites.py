"""Reads the user's bytecode, to tell a count that is only shown from one that may be acted on.

Whatever is not recognised counts as a use, so another version of Python can only cost speed.
"""

from __future__ import annotations

import dis
from functools import lru_cache
from itertools import pairwise
from types import CodeType, FrameType

_IN_PLACE_ADD = next(i.arg for i in dis.Bytecode("a += 1") if i.opname == "BINARY_OP")
_STORES = ("STORE_NAME", "STORE_FAST")
_HARMLESS = ("FORMAT_", "POP_TOP")  # An f-string, or a result that is dropped.
_PASSED_OVER = ("UNPACK_SEQUENCE", "LOAD_CONST", "EXTENDED_ARG")  # The second: a format's spec.


def only_logs(frame: FrameType) -> bool:
    """Whether its present operation stores or sums up, as ``counts[step] += count`` does."""
    operation, argument = frame.f_code.co_code[frame.f_lasti : frame.f_lasti + 2]
    adds = dis.opname[operation] == "BINARY_OP" and argument == _IN_PLACE_ADD
    return adds or dis.opname[operation] == "STORE_SUBSCR"


def keeps_result(frame: FrameType) -> bool:
    """Whether the first result of its present call may go anywhere but into an f-string."""
    return _keeps_result(frame.f_code, frame.f_lasti)


@lru_cache(maxsize=64)
def _keeps_result(code: CodeType, offset: int) -> bool:
    steps = [step for step in dis.get_instructions(code) if step.opname not in _PASSED_OVER]
    after = next(step for step in steps if step.offset > offset)
    if not after.opname.startswith(_STORES):
        return not after.opname.startswith(_HARMLESS)
    name = _names(after)[0]
    uses = (b for a, b in pairwise(steps) if "LOAD_" in a.opname and name in _names(a))
    return _is_named_within(code, name) or not all(b.opname.startswith(_HARMLESS) for b in uses)


def _names(step: dis.Instruction) -> tuple:
    """Python 3.13 joins the instructions of two variables."""
    return step.argval if isinstance(step.argval, tuple) else (step.argval,)


def _is_named_within(code: CodeType, name: str) -> bool:
    """Whether a function that is defined in this code may read the variable."""
    inner = [each for each in code.co_consts if isinstance(each, CodeType)]
    return any(name in each.co_names or _is_named_within(each, name) for each in inner)
