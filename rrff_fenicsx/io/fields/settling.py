"""Settles what no single frame of a source shows: its padding, and whether its pieces join."""

from collections.abc import Callable, Iterable

from rrff_fenicsx.io.fields.padding import Padding, Tensors
from rrff_fenicsx.io.fields.steps import Frame


def settled(
    first: Frame, rest: Iterable[Frame], tensors: Tensors | None, name: str
) -> Callable[[Frame], Frame]:
    """The map from a frame as it was read to its values at the DOFs, in their true shape.

    A component is padding if it is zero in all frames, and pieces join if no frame jumps between
    them. So the rest are read for as long as either is in doubt.
    """
    padding, jumps, frames = Padding(first), first.jumps, iter(rest)
    while padding.in_doubt or (first.apart is not None and not jumps):
        if (frame := next(frames, None)) is None:
            break
        padding.add(frame)
        jumps = jumps or frame.jumps
    unpadded = padding.remover(tensors, name)

    def finished(frame: Frame) -> Frame:
        if frame.apart is not None and (jumps or frame.jumps):
            frame = frame.apart()
        return Frame(frame.sites, unpadded(frame.sites.at_dofs(frame.values)), label=frame.label)

    return finished
