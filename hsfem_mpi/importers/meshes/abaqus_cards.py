"""The syntax of an Abaqus input file: keyword lines, each with its lines of data."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from hsfem_mpi.errors import quoted
from hsfem_mpi.importers.meshes.references import Deck, Line

_FIELD = re.compile(r'(?:"[^"]*"|[^,])+')


@dataclass
class Card:
    line: Line
    keyword: str  # in capitals, without spaces
    options: dict[str, str]
    data: list[Line] = field(default_factory=list)

    def option(self, key: str) -> str:
        if not self.options.get(key):
            raise self.line.error(f"*{self.keyword} lacks {key}=; the file may be cut short")
        return self.options[key]


def read_cards(deck: Deck) -> list[Card]:
    cards: list[Card] = []
    continued = False
    for line in deck.lines():
        text = line.text.strip()
        if text.startswith("**"):
            continue
        if text.startswith("*"):
            cards.append(_card(line))
        elif continued and "=" in text:
            cards[-1].options |= _options(text)
        elif cards:
            cards[-1].data.append(line)
        continued = text.endswith(",") and bool(cards) and not cards[-1].data
    for card in cards:
        if card.keyword in ("NODE", "ELEMENT") and "INPUT" in card.options:
            lines = deck.lines_of(card.option("INPUT"), card.line)
            card.data += [line for line in lines if not line.text.lstrip().startswith("**")]
    return cards


def included(line: Line, _: Iterator[Line]) -> str | None:
    if line.text.lstrip().startswith("*") and (card := _card(line)).keyword == "INCLUDE":
        return card.option("INPUT")
    return None


def words(line: Line) -> list[str]:
    return [word.strip().replace('"', "") for word in _FIELD.findall(line.text) if word.strip()]


def integers(line: Line) -> list[int]:
    try:
        return [int(word) for word in line.text.split(",") if word.strip()]
    except ValueError:
        raise line.error(f"{quoted(line.text)} is not whole numbers between commas") from None


def reals(line: Line) -> list[float]:
    """Read the real numbers of a line. A blank field is 0, and D may stand for E."""
    fields = line.text.lower().replace("d", "e").rstrip(", \t").split(",")
    try:
        return [float(word.strip() or 0) for word in fields]
    except ValueError:
        raise line.error(f"{quoted(line.text)} is not numbers between commas") from None


def _card(line: Line) -> Card:
    keyword, _, rest = line.text.strip()[1:].partition(",")
    return Card(line, "".join(keyword.split()).upper(), _options(rest))


def _options(text: str) -> dict[str, str]:
    pairs = (word.partition("=") for word in _FIELD.findall(text))
    return {"".join(key.split()).upper(): value.strip().strip('"') for key, _, value in pairs}
