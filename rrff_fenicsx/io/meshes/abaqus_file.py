"""Reads the mesh of an Abaqus input file through meshio, which is given its mesh cards alone."""

import io
import re
from pathlib import Path

import meshio
import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.meshes.mesh_arrays import MeshArrays
from rrff_fenicsx.io.files.foreign import damage_reported, whole_file
from rrff_fenicsx.io.files.text import decode
from rrff_fenicsx.io.meshes.cell_blocks import CellBlock, mesh_of_blocks

# An element's name ends in its number of nodes. meshio knows one name, or a few, of each shape.
_FAMILIES = {
    r"(?:D?CC?|AC|E?MC)3D": {4: "C3D4", 6: "C3D6", 8: "C3D8", 10: "C3D10", 20: "C3D20"},
    r"CP[SE]G?|D?CG?AX|(?:DC|AC)2D|ACAX|[MR]3D|D?S|STRI": {
        **{3: "CPS3", 4: "CPS4", 8: "S8R", 9: "S9R5"},
        **dict.fromkeys((6, 65), "CPE6"),
    },
    r"[TR][23]D|DC1D": {2: "T3D2"},
    r"B[23]": {1: "T3D2", 3: "T3D2"},
}


def read_abaqus(path: Path) -> MeshArrays:
    """One part's mesh, with its element sets as tags. The smaller of two sets gives the tag."""
    text = re.sub(r"(?m)^[ \t]*\*\*.*\n?", "", decode(whole_file(path, 32)))
    cards = [card.partition("\n") for card in re.split(r"(?m)^[ \t]*\*", text)[1:]]
    nodes: list[str] = []
    elements: list[str] = []
    numbers: list[np.ndarray] = []
    sets: dict[str, list[range | list[int]]] = {}
    _require_one_part(cards, path)
    with damage_reported(path):
        for head, _, body in cards:
            keyword, settings = _keyword(head)
            if keyword == "ASSEMBLY" and elements:
                break  # Its reference points reuse the part's node numbers.
            if keyword == "NODE":
                nodes += [line.rstrip(", \t") for line in body.splitlines() if line.strip()]
            elif keyword == "ELEMENT":
                elements.append(f"*ELEMENT, TYPE={_known_type(settings['TYPE'], path)}\n{body}\n")
                # A line of 16 numbers goes on in the next.
                firsts = re.findall(
                    r"(?m)^\s*(\d+)", re.sub(r"(?m)^((?:[^,\n]*,){16}) *\n", r"\1", body)
                )
                numbers.append(np.array(firsts, dtype=np.int64))
                if "ELSET" in settings:
                    sets.setdefault(settings["ELSET"], []).append(numbers[-1].tolist())
            elif keyword == "ELSET" and "INTERNAL" not in settings:
                sets.setdefault(settings["ELSET"], []).extend(_members(body, settings, sets))
        if not (nodes and elements):
            raise InputError(f"{path} is not an Abaqus mesh: it has no *NODE or no *ELEMENT.")
        mesh = meshio.abaqus.read(io.StringIO("\n".join(["*NODE", *nodes, *elements])))
        blocks, groups = [], {}
        for block, own in zip(mesh.cells, numbers, strict=True):
            blocks.append(CellBlock(block.type, block.data, np.full(len(block), -1)))
            if len(own) != len(block):
                raise ValueError("an element is spread over several lines")
        tags = {name: tag for tag, name in enumerate(sets, 1)}
        for name in sorted(sets, key=lambda name: -sum(map(len, sets[name]))):
            for block, own in zip(blocks, numbers, strict=True):
                assert block.markers is not None
                if (inside := _among(own, sets[name])).any():
                    block.markers[inside] = tags[name]
                    groups[name] = (block.dim, tags[name])
        arrays = mesh_of_blocks(mesh.points, blocks, path)
    arrays.physical_groups = groups
    return arrays


def _keyword(head: str) -> tuple[str, dict[str, str]]:
    keyword, *items = head.split(",")
    pairs = (item.partition("=") for item in items)
    return keyword.strip().upper(), {k.strip().upper(): v.strip(' \t"') for k, _, v in pairs}


def _require_one_part(cards: list[tuple[str, str, str]], path: Path) -> None:
    keywords = [_keyword(head) for head, _, _ in cards]
    if any(
        keyword == "INCLUDE" or (keyword in ("NODE", "ELEMENT") and "INPUT" in settings)
        for keyword, settings in keywords
    ):
        raise InputError(
            f"{path} includes other files, which are not followed. Name the file that has the "
            "nodes and elements, or paste them into one."
        )
    names = [keyword for keyword, _ in keywords]
    moved = any(n == "INSTANCE" and card[2].strip() for n, card in zip(names, cards, strict=True))
    if moved or names.count("PART") > 1 or names.count("INSTANCE") > 1:
        raise InputError(
            f"{path} is an assembly of several or moved parts. In Abaqus/CAE, set 'Do not use "
            "parts and assemblies in input files' in the model's attributes, and write it again."
        )
    for (keyword, settings), (_, _, body) in zip(keywords, cards, strict=True):
        if (keyword == "SYSTEM" and body.strip()) or (
            keyword == "NODE" and settings.get("SYSTEM", "R").upper() != "R"
        ):
            raise InputError(f"{path} gives nodes in a local system. Write them in the global one.")


def _known_type(name: str, path: Path) -> str:
    for family, by_nodes in _FAMILIES.items():
        if (match := re.match(rf"(?:{family})(\d+)", name.upper())) and int(match[1]) in by_nodes:
            return by_nodes[int(match[1])]
    raise InputError(
        f"{path} has {name} elements, which are not read. Keep only solid, plane or shell "
        "elements, or straight bars, of one shape."
    )


def _members(
    body: str, settings: dict[str, str], sets: dict[str, list[range | list[int]]]
) -> list[range | list[int]]:
    rows = [re.findall(r"[^,\s]+", line) for line in body.splitlines() if line.strip()]
    if "GENERATE" in settings:
        return [range(int(row[0]), int(row[1]) + 1, *map(int, row[2:3])) for row in rows]
    words = [word for row in rows for word in row]
    named = {id(part): part for word in words for part in sets.get(word, [])}
    return [[int(word) for word in words if word.isdecimal()], *named.values()]


def _among(numbers: np.ndarray, parts: list[range | list[int]]) -> np.ndarray:
    inside = np.zeros(len(numbers), dtype=bool)
    for part in parts:
        if isinstance(part, range):  # Not listed, since a few digits can make it any length.
            steps = numbers - part.start
            inside |= (steps >= 0) & (numbers < part.stop) & (steps % part.step == 0)
        else:
            inside |= np.isin(numbers, part)
    return inside
