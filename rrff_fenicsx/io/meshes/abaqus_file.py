"""Reads the mesh of an Abaqus input file: one part, or an assembly of placed instances."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.meshes.mesh_arrays import MeshArrays
from rrff_fenicsx.io.cells.blocks import UNMARKED, CellBlock
from rrff_fenicsx.io.cells.meshing import mesh_of_blocks
from rrff_fenicsx.io.cells.shapes import SHAPES
from rrff_fenicsx.io.files.foreign import damage_reported
from rrff_fenicsx.io.meshes.abaqus_cards import Card, read_cards

_SOLIDS = {4: "tetrahedron", 5: "pyramid", 6: "prism", 8: "hexahedron", 10: "tetrahedron"}
_SOLIDS |= {15: "prism", 20: "hexahedron"}
_PLANE = dict.fromkeys((3, 6), "triangle") | dict.fromkeys((4, 8, 9), "quadrilateral")
# An element's name is that of its family, and then its number of nodes.
_FAMILIES = {
    r"(?:D?CC?|AC|E?MC|EC|FC|Q)3D|SC|CSS": _SOLIDS,
    r"CP[SE]G?|D?CG?AX|(?:DCC?|AC|EMC)2D|DCCAX|ACAX|(?:SF)?M3D|R3D|D?S|STRI": _PLANE,
    r"[TR][23]D|DCC?1D|AC1D|RB[23]D": dict.fromkeys((2, 3), "interval"),
}
# These are named by their order instead: 2 is quadratic, and 1 and 3 have two nodes.
_BEAMS = re.compile(r"(?:B[23]|PIPE[23]|D?SAX|MG?AX|SFMG?AX)([123])|RAX2")
_WITHOUT_EXTENT = re.compile(r"MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN[23]D|DCOUP|GAP|JOINTC")
_GENERATORS = (
    "NGEN",
    "NFILL",
    "NCOPY",
    "NMAP",
    "ELGEN",
    "ELCOPY",
    "IMPORT",
    "PARAMETERSHAPEVARIATION",
)

Members = list[range | list[int]]


@dataclass
class _Scope:
    """A part, an instance, or the model itself. Each numbers its nodes and elements on its own.

    Attributes:
        elements: Blocks of node labels, with the labels of the elements as their numbers.
        sets: By the name in capitals, since Abaqus ignores case.
    """

    labels: list[np.ndarray] = field(default_factory=list)
    points: list[np.ndarray] = field(default_factory=list)
    elements: list[CellBlock] = field(default_factory=list)
    sets: dict[str, Members] = field(default_factory=dict)

    def copy(self) -> _Scope:
        sets = {name: list(members) for name, members in self.sets.items()}
        return _Scope(list(self.labels), list(self.points), list(self.elements), sets)


def read_abaqus(path: Path) -> MeshArrays:
    """The mesh, with its element sets as tags. The smaller of two sets gives the tag."""
    with damage_reported(path):
        model = _Model(path)
        for card in read_cards(path):
            model.read(card)
        return model.mesh()


class _Model:
    """Takes the cards in turn."""

    def __init__(self, path: Path) -> None:
        self._path, self._scope = path, _Scope()
        self._top, self._parts, self._instances = (
            self._scope,
            dict[str, _Scope](),
            dict[str, _Scope](),
        )
        self._placement: list[list[str]] = []
        self._origin, self._axes = _system([])
        self._spellings: dict[str, str] = {}
        self._joining: dict[int, str] = {}  # By dimension, a type of element between instances.
        # The assembly's sets, which take elements of instances.
        self._shared: dict[str, list[tuple[_Scope, Members]]] = {}

    def read(self, card: Card) -> None:
        keyword, settings = card.keyword, card.settings
        if keyword in ("PART", "ENDPART", "ASSEMBLY", "INSTANCE", "ENDINSTANCE"):
            self._origin, self._axes = _system([])  # A system holds in its own scope alone.
        if keyword == "PART":
            self._scope = self._parts[self._key(settings["NAME"])] = _Scope()
        elif keyword == "INSTANCE":
            self._begin_instance(card)
        elif keyword in ("ENDPART", "ENDINSTANCE"):
            self._scope.points = [_placed(x, self._placement) for x in self._scope.points]
            self._scope, self._placement = self._top, []
        elif keyword == "SYSTEM":
            self._origin, self._axes = _system(card.rows())
        elif keyword == "NODE":
            self._read_nodes(card)
        elif keyword == "ELEMENT":
            self._read_elements(card)
        elif keyword == "ELSET" and "INTERNAL" not in settings:
            self._read_set(card)
        elif keyword in _GENERATORS:
            raise InputError(
                f"{self._path} makes nodes or elements with *{keyword}, which is not read. Import "
                "it into Abaqus/CAE, and write the input file again."
            )

    def _key(self, name: str) -> str:
        name = name.strip().replace('"', "")
        self._spellings.setdefault(name.upper(), name)
        return name.upper()

    def _begin_instance(self, card: Card) -> None:
        if (part := self._parts.get(self._key(card.settings.get("PART", "")))) is None:
            raise InputError(
                f"{self._path} has an instance of a part that it does not define, or imports one "
                "from another analysis. Name the file that has the part."
            )
        self._scope = self._instances[self._key(card.settings["NAME"])] = part.copy()
        self._placement = lines = card.rows()
        if len(lines) > 2 or (len(lines) == 2 and len(lines[1]) <= 3):
            raise InputError(
                f"In {self._path}, instance {card.settings['NAME']} is not placed by one line of "
                "translation and one of rotation. Write the rotation's seven numbers on one line."
            )

    def _read_nodes(self, card: Card) -> None:
        if "<" in card.body:
            raise InputError(f"{self._path} has *PARAMETER names in its nodes. Write the numbers.")
        rows = card.rows()
        # Further entries are the direction cosines of a normal, unless commas cut numbers in two.
        for row in (row for row in rows if len(row) > 4 and "." not in "".join(row)):
            if len(row) > 7 or np.abs(_numbers([row[4:]])).max() > 1:
                raise InputError(
                    f"In {self._path}, node {row[0].strip()} has more than three coordinates. "
                    "Write its numbers with decimal points, not commas."
                )
        if cut := next((row for row in rows if not row[0].strip().isdecimal()), None):
            raise InputError(
                f"In {self._path}, a node's line starts with {cut[0].strip()[:20]!r}, which is no "
                "node number. Write each node on one line."
            )
        table = _numbers([[*row, "", "", ""][:4] for row in rows]).reshape(-1, 4)
        r, theta, third = table[:, 1], np.radians(table[:, 2]), table[:, 3]
        if (system := card.settings.get("SYSTEM", "R").upper()) == "S":
            r, third = r * np.cos(np.radians(third)), r * np.sin(np.radians(third))
        if system in ("C", "S"):
            table[:, 1:] = np.c_[r * np.cos(theta), r * np.sin(theta), third]
        self._scope.labels.append(table[:, 0].astype(np.int64))
        self._scope.points.append(self._origin + table[:, 1:] @ self._axes)

    def _read_elements(self, card: Card) -> None:
        if _WITHOUT_EXTENT.match(kind := card.settings["TYPE"].upper()):
            return
        name, width = _shape(kind, self._path)
        if "." in card.body:  # Such as ``Plate-1.7``.
            self._joining[SHAPES[name].dim] = kind
            return
        if name == "interval":  # A beam may name one more node, to orient its section.
            rows = [row[: width + 1] for row in card.rows()]
            words = [word.strip() for row in rows for word in row]
        else:  # An element goes on over as many lines as it needs.
            words = card.body.replace(",", " ").split()
        if len(words) % (width + 1):
            raise ValueError(f"a {kind} element needs its number and {width} nodes")
        table = np.array(words, dtype=np.int64).reshape(-1, width + 1)
        nodes = table[:, [1, 3, 2]] if (name, width) == ("interval", 3) else table[:, 1:]
        self._scope.elements.append(CellBlock(name, nodes, None, table[:, 0]))
        if "ELSET" in card.settings:
            key = self._key(card.settings["ELSET"])
            self._scope.sets.setdefault(key, []).append(table[:, 0].tolist())

    def _read_set(self, card: Card) -> None:
        name, scope = self._key(card.settings["ELSET"]), self._scope
        if "INSTANCE" in card.settings:
            scope = self._instances[self._key(card.settings["INSTANCE"])]
        found: list[tuple[_Scope, Members]] = []
        if "GENERATE" in card.settings:
            rows = [[int(word) for word in row] for row in card.rows()]
            found.append((scope, [range(row[0], row[1] + 1, *row[2:3]) for row in rows]))
        else:
            words = [word.strip() for row in card.rows() for word in row]
            found.append((scope, [[int(word) for word in words if word.isdecimal()]]))
            for word in dict.fromkeys(word for word in words if not word.isdecimal()):
                found += self._named(word.replace('"', "").upper(), scope)
        for owner, members in found:
            if owner is self._scope:
                _extend(owner.sets.setdefault(name, []), members)
            else:
                known = self._shared.setdefault(name, [])
                if not any(scope is owner for scope, _ in known):
                    known.append((owner, []))
                _extend(next(own for scope, own in known if scope is owner), members)

    def _named(self, word: str, scope: _Scope) -> list[tuple[_Scope, Members]]:
        """Another set, or ``INSTANCE.SET`` or ``INSTANCE.NUMBER``."""
        instance, _, inner = word.partition(".")
        if inner and instance in self._instances:
            scope, word = self._instances[instance], inner
        members: Members = [[int(word)]] if word.isdecimal() else scope.sets.get(word, [])
        return [(scope, members), *(self._shared.get(word, []) if scope is self._top else [])]

    def _meshed(self) -> dict[str, _Scope]:
        """The scopes that have elements of the highest dimension."""
        scopes = dict(self._instances)
        if not scopes and len(self._parts) > 1:
            raise InputError(f"{self._path} has several parts, and no assembly that places them.")
        scopes = (scopes or self._parts) | {"": self._top}
        dims = {name: max((b.dim for b in s.elements), default=0) for name, s in scopes.items()}
        if (tdim := max([*dims.values(), *self._joining])) in self._joining:
            raise InputError(
                f"{self._path} has {self._joining[tdim]} elements that join instances, which are "
                "not read. In Abaqus/CAE, set 'Do not use parts and assemblies in input files'."
            )
        if not tdim:
            raise InputError(f"{self._path} is not an Abaqus mesh: it has no *NODE or no *ELEMENT.")
        return {name: scope for name, scope in scopes.items() if dims[name] == tdim}

    def mesh(self) -> MeshArrays:
        scopes, points = self._meshed(), list[np.ndarray]()
        blocks: dict[int, list[CellBlock]] = {}
        n_points = 0
        for scope in scopes.values():
            own = scope if scope.labels else self._top  # Some writers put all nodes outside.
            if not own.labels:
                raise InputError(f"{self._path} is not an Abaqus mesh: it has no *NODE.")
            labels = np.concatenate(own.labels)
            order = np.argsort(labels, kind="stable")
            blocks[id(scope)] = [
                block._replace(
                    nodes=n_points + _rows_of(block.nodes, labels, order),
                    markers=np.full(len(block.nodes), UNMARKED),
                )
                for block in scope.elements
            ]
            points += own.points
            n_points += len(labels)
        groups = self._mark(scopes, blocks)
        in_turn = [block._replace(numbers=None) for own in blocks.values() for block in own]
        arrays = mesh_of_blocks(np.vstack(points), in_turn, self._path)
        arrays.physical_groups = groups
        return arrays

    def _mark(
        self, scopes: dict[str, _Scope], blocks: dict[int, list[CellBlock]]
    ) -> dict[str, tuple[int, int]]:
        """Set the markers, and return the groups: ``INSTANCE.SET`` if there are several."""
        sets: dict[str, list[tuple[_Scope, Members]]] = {}
        for name, scope in scopes.items():
            prefix = f"{self._spellings[name]}." if name and len(scopes) > 1 else ""
            sets |= {prefix + self._spellings[k]: [(scope, own)] for k, own in scope.sets.items()}
        for key, parts in self._shared.items():
            sets.setdefault(self._spellings[key], []).extend(parts)
        sets = {name: parts for name, parts in sets.items() if any(any(own) for _, own in parts)}
        tags, groups = {name: tag for tag, name in enumerate(sets, 1)}, {}
        for name in sorted(sets, key=lambda n: -sum(len(m) for _, own in sets[n] for m in own)):
            for scope, members in sets[name]:
                for block in blocks.get(id(scope), []):
                    assert block.markers is not None and block.numbers is not None
                    if (inside := _among(block.numbers, members)).any():
                        block.markers[inside] = tags[name]
                        groups[name] = (block.dim, tags[name])
        return groups


def _shape(kind: str, path: Path) -> tuple[str, int]:
    if beam := _BEAMS.match(kind):
        return "interval", 2 + (beam[1] == "2")
    for family, shapes in _FAMILIES.items():
        match = re.match(rf"(?:{family})(\d+)", kind.replace("STRI65", "STRI6"))
        if match and int(match[1]) in shapes:
            return shapes[int(match[1])], int(match[1])
    raise InputError(
        f"{path} has {kind} elements, which are not read. Keep only solid, plane, shell, bar and "
        "beam elements."
    )


def _numbers(rows: list[list[str]]) -> np.ndarray:
    """A blank entry is zero, and Fortran writes D for the exponent."""
    words = (word.strip().upper().replace("D", "E") or "0" for row in rows for word in row)
    return np.fromiter(map(float, words), float)


def _system(lines: list[list[str]]) -> tuple[np.ndarray, np.ndarray]:
    """The origin and axes of *SYSTEM, from a point on its x axis and one in its x-y plane."""
    first, second = (_numbers([[*line, *[""] * 6][:6]]) for line in [*lines, [], []][:2])
    origin = first[:3]
    if not lines or len(lines[0]) <= 3:
        return origin, np.eye(3)
    x = first[3:] - origin
    z = np.cross(x, second[:3] - origin) if len(lines) > 1 else np.eye(3)[2]
    y = np.cross(z, x)
    if not y.any():
        raise ValueError("the points of a *SYSTEM give it no axes")
    axes = np.array([np.cross(y, z), y, z])
    return origin, axes / np.linalg.norm(axes, axis=1, keepdims=True)


def _placed(points: np.ndarray, lines: list[list[str]]) -> np.ndarray:
    """An instance is translated, and then turned about the axis through two points."""
    for line in lines:
        numbers = _numbers([[*line, *[""] * 7][:7]])
        if len(line) <= 3:
            points = points + numbers[:3]
        elif numbers[6]:
            axis = numbers[3:6] - numbers[:3]
            turn = Rotation.from_rotvec(np.radians(numbers[6]) * axis / np.linalg.norm(axis))
            points = numbers[:3] + turn.apply(points - numbers[:3])
    return points


def _rows_of(wanted: np.ndarray, labels: np.ndarray, order: np.ndarray) -> np.ndarray:
    """The row of each label. Of a node that is defined twice, the last counts."""
    rows = order[np.searchsorted(labels, wanted, "right", order) - 1]
    if (unknown := labels[rows] != wanted).any():
        raise ValueError(f"an element uses node {wanted[unknown][0]}, which is not defined")
    return rows


def _extend(members: Members, more: Members) -> None:
    """Add each once, so that sets which name each other cannot grow without end."""
    known = set(map(id, members))
    members += [part for part in more if id(part) not in known]


def _among(numbers: np.ndarray, parts: Members) -> np.ndarray:
    inside = np.isin(numbers, [n for part in parts if isinstance(part, list) for n in part])
    for part in parts:
        if isinstance(part, range):  # Not listed, since a few digits can make it any length.
            steps = numbers - part.start
            inside |= (steps >= 0) & (numbers < part.stop) & (steps % part.step == 0)
    return inside
