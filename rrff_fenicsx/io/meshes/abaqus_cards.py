"""Splits an Abaqus input file into its keywords, each with its settings and its data lines."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.io.files.foreign import file_named_by, whole_file
from rrff_fenicsx.io.files.text import decode

_COMMENT = re.compile(r"(?m)^[ \t]*\*\*.*\n?")
_INCLUDE = re.compile(r"(?mi)^[ \t]*\*(INCLUDE\b.*(?:(?<=,)\n[^*\n]*=.*)?)\n?")
# A keyword's line goes on after a comma, unless that comma is a stray one before the data.
_HEAD = re.compile(r"(?:.*,[ \t]*\n(?=[ \t]*[A-Za-z][\w \t]*=|[ \t]*(?i:generate|internal)\b))*.*")
_SETTING = re.compile(r'([^,=]+)(?:=\s*(?:"([^"]*)"|([^,]*)))?')
_MOST_FILES = 10_000  # So that files which include each other many times come to an end.


class Card(NamedTuple):
    """A keyword and the names of its settings are in capitals, without blanks."""

    keyword: str
    settings: dict[str, str]
    body: str

    def rows(self) -> list[list[str]]:
        """The entries of each data line. A line may end in a comma."""
        lines = (line.strip().rstrip(", \t") for line in self.body.splitlines())
        return [line.split(",") for line in lines if line]


def read_cards(path: Path) -> Iterator[Card]:
    """With those of the files that it includes, which must be at or below its folder."""
    opened: list[Path] = []

    def text_of(file: Path, within: tuple[Path, ...]) -> str:
        opened.append(file)
        if file.resolve() in within or len(opened) > _MOST_FILES:
            raise InputError(f"{path} includes {file} over and over.")
        text = _COMMENT.sub("", decode(whole_file(file, 32))) + "\n"
        return _INCLUDE.sub(
            lambda line: text_of(named_by(_card(line[1])), (*within, file.resolve())), text
        )

    def named_by(card: Card) -> Path:
        try:
            return file_named_by(path, card.settings.get("INPUT", ""))
        except InputError as error:
            raise InputError(f"{path} includes other files. {error}") from None

    for text in re.split(r"(?m)^[ \t]*\*", text_of(path, ()))[1:]:
        card = _card(text)
        if card.keyword in ("NODE", "ELEMENT") and "INPUT" in card.settings:
            card = card._replace(body=text_of(named_by(card), ()))
        yield card


def _card(text: str) -> Card:
    head = _HEAD.match(text)
    assert head is not None
    keyword, _, rest = head[0].partition(",")
    settings = {_plain(m[1]): (m[2] or m[3] or "").strip() for m in _SETTING.finditer(rest)}
    return Card(_plain(keyword), settings, text[head.end() :])


def _plain(word: str) -> str:
    return "".join(word.upper().split())
