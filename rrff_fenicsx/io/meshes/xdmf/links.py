"""Loads an XDMF document, with each ``Reference`` and ``xi:include`` replaced by what it names."""

import re
import xml.etree.ElementTree as ET
from pathlib import Path

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.io.files.foreign import file_named_by, parse_xml, whole_file

FOLDER = "Folder"  # Set on each DataItem: that of the file which it is written in.
_STEP = re.compile(r"""//?[\w*]+|\[(?:[^\]'"]|'[^']*'|"[^"]*")*\]""")
_NAMED = re.compile(r"""\[\s*@(\w+)\s*=\s*(['"])(.*)\2\s*\]""")
_LONGEST_CHAIN = 32  # Of links that name links. A longer one is taken for a loop.


class Document:
    """A file with those that it includes, which must be at or below its folder.

    Attributes:
        root: An element may be the child of several others.
        borrowers: The elements that had an ``xi:include`` among their children.
        n_elements: In all files.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.n_elements = path, 0
        self.borrowers: set[ET.Element] = set()
        self._files: dict[Path, _File] = {}
        self._pending: list[_File] = []
        self.root = self._file(path).root
        children = {}
        while self._pending:  # Pointers count the children as written, so change none until last.
            file = self._pending.pop()
            for parent in file.root.iter():
                if any(map(_is_link, parent)):
                    children[parent] = self._children(parent, file)
        for parent, own in children.items():
            parent[:] = own

    def _file(self, path: Path) -> "_File":
        if (key := path.resolve()) not in self._files:
            self._files[key] = file = _File(path)
            self._pending.append(file)
            for item in file.root.iter("DataItem"):
                item.set(FOLDER, str(path.parent))
            self.n_elements += sum(1 for _ in file.root.iter())
        return self._files[key]

    def _children(self, parent: ET.Element, file: "_File") -> list[ET.Element]:
        """What a grid says itself goes before what it includes."""
        own = {_role(child) for child in parent if not _is_include(child)} - {None}
        children = []
        for child in parent:
            targets = self._targets(child, file, _LONGEST_CHAIN)
            if _is_include(child):
                self.borrowers.add(parent)
                targets = [target for target in targets if _role(target) not in own]
            children += targets
        return children

    def _targets(self, element: ET.Element, file: "_File", links: int) -> list[ET.Element]:
        if not _is_link(element):
            return [element]
        if _is_include(element):
            address = element.get("xpointer", "")
            if name := element.get("href"):
                if element.get("parse") == "text":
                    raise InputError(f"{file.path} includes {name} as text. Paste it in.")
                file = self._file(file_named_by(file.path, name))
            found = file.pointed_at(address) if address else [file.root]
            if not (found or name):
                return []  # Writers get these wrong. The grid may yet have only one mesh to mean.
        else:
            address = element.attrib["Reference"]
            address = (element.text or "" if address == "XML" else address).strip()
            found = [target for target in file.pointed_at(address) if target.tag == element.tag][:1]
        if not (found and links):
            raise InputError(f"{file.path} refers to {address!r}, which holds no data.")
        targets = []
        for target in found:
            targets += self._targets(target, file, links - 1)
            if len(targets) > self.n_elements:
                raise InputError(f"{file.path} includes its own parts over and over.")
        return targets


def _is_include(element: ET.Element) -> bool:
    return element.tag.endswith("}include")


def _is_link(element: ET.Element) -> bool:
    return _is_include(element) or "Reference" in element.attrib


def _role(element: ET.Element) -> tuple[str, str | None] | None:
    """Equal for elements of which a grid has only one."""
    if element.tag == "Attribute":
        return element.tag, element.get("Name")
    return (element.tag, None) if element.tag in ("Topology", "Geometry", "Time") else None


class _File:
    """Evaluates the part of XPath that XDMF uses. Each step is kept, since a series repeats it."""

    def __init__(self, path: Path) -> None:
        self.path, self.root = path, parse_xml(whole_file(path), path, "an XDMF")
        above = ET.Element("")
        above.append(self.root)
        self._found: dict[tuple[str, ...], list[ET.Element]] = {(): [above]}
        self._by_value: dict[tuple[str, ...], dict[str | None, list[ET.Element]]] = {}

    def pointed_at(self, pointer: str) -> list[ET.Element]:
        if match := re.fullmatch(r"element\(((?:/\d+)+)\)", pointer.strip()):
            pointer = re.sub(r"/(\d+)", r"/*[\1]", match[1])
        path = re.sub(r"^xpointer\((.*)\)$", r"\1", pointer.strip(), flags=re.DOTALL).strip()
        steps = tuple(_STEP.findall(path := path if path.startswith("/") else f"/Xdmf/{path}"))
        if "".join(steps) != path:
            raise InputError(f"{self.path} has the pointer {pointer!r}, whose form is not read.")
        for n in range(len(steps)):
            if steps[: n + 1] not in self._found:
                self._found[steps[: n + 1]] = self._step(steps[:n], steps[n])
        return self._found[steps]

    def _step(self, before: tuple[str, ...], step: str) -> list[ET.Element]:
        nodes = self._found[before]
        if step.startswith("/"):
            return list(dict.fromkeys(own for node in nodes for own in node.iterfind(f".{step}")))
        if (place := step[1:-1].strip()).isdecimal():
            return nodes[int(place) - 1 : int(place)]
        if tags := re.findall(r"self::(\w+)", step):
            return [node for node in nodes if node.tag in tags or _is_include(node)]
        if (named := _NAMED.fullmatch(step)) is None:
            raise InputError(f"{self.path} has the condition {step}, whose form is not read.")
        if (key := (*before, named[1])) not in self._by_value:
            self._by_value[key] = {}
            for node in nodes:
                self._by_value[key].setdefault(node.get(named[1]), []).append(node)
        return self._by_value[key].get(named[3], [])
