"""Flattens XDMF's tree of collections into its plain grids, each with its mesh and its time."""

import xml.etree.ElementTree as ET
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.io.meshes.xdmf.arrays import Arrays, identity, setting
from rrff_fenicsx.io.meshes.xdmf.links import Document

# A series may include one block in each step. Links that multiply further would have no end.
_GRIDS_AN_ELEMENT = 100


class Leaf(NamedTuple):
    """A grid that holds no others. What it does not say itself comes from its collections.

    Attributes:
        repeat: How many earlier steps of its series have the same time, or none.
        whole: The outermost collection that it is one block of.
    """

    element: ET.Element
    topology: ET.Element | None = None
    geometry: ET.Element | None = None
    time: float | None = None
    repeat: int = 0
    whole: ET.Element | None = None

    @property
    def mesh(self) -> tuple[object, ...]:
        """Equal for grids that refer to the same points and cells."""
        return tuple(part is None or identity(part) for part in (self.topology, self.geometry))

    @property
    def has_mesh(self) -> bool:
        return self.topology is not None and self.geometry is not None


def leaves(document: Document, arrays: Arrays) -> list[Leaf]:
    """In the order of the file."""
    found = []
    for leaf in _Walk(document, arrays).below(Leaf(document.root), 0):
        found.append(leaf)
        if len(found) > _GRIDS_AN_ELEMENT * document.n_elements:
            raise InputError(f"{document.path} includes its own grids over and over.")
    return found


class _Walk:
    def __init__(self, document: Document, arrays: Arrays) -> None:
        self._path, self._arrays = document.path, arrays

    def below(self, leaf: Leaf, depth: int) -> Iterator[Leaf]:
        grid = leaf.element
        if depth > 64:
            raise InputError(f"{self._path} has a grid that includes itself.")
        if setting(grid, "GridType") == "subset":
            raise InputError(f"{self._path} has a Subset grid, which is not read. Save the whole.")
        for part in ("Topology", "Geometry"):
            if (element := grid.find(part)) is not None:
                leaf = leaf._replace(**{part.lower(): element})  # type: ignore[arg-type]
        children = [child for child in grid if child.tag in ("Xdmf", "Domain", "Grid")]
        times = self._times(grid, children)
        if not children:
            if grid.tag == "Grid":
                yield leaf._replace(time=times[0]) if times else leaf
            return
        is_series = grid.get("CollectionType", "").lower() == "temporal" or len(times) > 1
        if grid.tag == "Grid" and not is_series and leaf.whole is None:
            leaf = leaf._replace(whole=grid)
        if grid.find("Attribute") is not None and grid.tag == "Grid":
            children = [_with_attributes(child, grid) for child in children]
        seen: Counter[float | None] = Counter()
        for i, child in enumerate(children):
            own = leaf._replace(element=child, time=times[i % len(times)] if times else leaf.time)
            if not is_series:
                yield from self.below(own, depth + 1)
                continue
            repeats: dict[float | None, int] = {}
            for block in self.below(own, depth + 1):
                repeat = repeats.setdefault(block.time, seen[block.time])
                yield block._replace(repeat=block.repeat + repeat)
            seen.update(repeats.keys())

    def _times(self, grid: ET.Element, children: list[ET.Element]) -> list[float]:
        """None, one for the whole grid, or one for each child."""
        if (stamp := grid.find("Time")) is None:
            return []
        kind = setting(stamp, "TimeType", "single")
        if kind == "range" and children and all(own.find("Time") is not None for own in children):
            return []
        if kind not in ("single", "list", "hyperslab"):
            raise InputError(
                f"{self._path} gives a grid's time as a {kind}. Give each step's time."
            )
        given = stamp.get("Value", "").split() or self._arrays.of(stamp)
        times, wanted = np.array(given, float).ravel(), max(len(children) * (kind != "single"), 1)
        count = len(times)
        if kind == "hyperslab":
            start, stride, count = times
            times = start + stride * np.arange(wanted)
        # A run that was stopped has fewer steps than it planned.
        if count != wanted and not (kind == "hyperslab" and count > wanted):
            raise InputError(f"{self._path} lists {count:g} times for {wanted} steps.")
        return times.tolist()


def _with_attributes(child: ET.Element, collection: ET.Element) -> ET.Element:
    """A collection's attributes hold for each of its grids that lacks them."""
    names = {attribute.get("Name") for attribute in child.findall("Attribute")}
    copy = ET.Element(child.tag, child.attrib)
    copy.extend(
        [*child, *(a for a in collection.findall("Attribute") if a.get("Name") not in names)]
    )
    return copy
