"""What `--json` prints: one object on one line, in strict JSON."""

import json
import math
from collections.abc import Iterator, Mapping
from typing import TextIO


def write_json(data: Mapping[str, object], stream: TextIO) -> None:
    """Write one JSON object. An iterator in it becomes a list, written an item at a time."""
    stream.writelines(_pieces(data))
    stream.write("\n")
    stream.flush()


def _pieces(value: object) -> Iterator[str]:
    if isinstance(value, Iterator):
        yield "["
        for place, item in enumerate(value):
            yield ", " if place else ""
            yield from _pieces(item)
        yield "]"
    elif isinstance(value, Mapping) and any(isinstance(v, Iterator) for v in value.values()):
        yield "{"
        for place, (key, item) in enumerate(value.items()):
            yield f"{', ' if place else ''}{json.dumps(key)}: "
            yield from _pieces(item)
        yield "}"
    else:
        yield _encoded(value)


def _encoded(value: object) -> str:
    # Most values are finite throughout, and walking a large one in Python is slow.
    try:
        return json.dumps(value, allow_nan=False)
    except ValueError:
        return json.dumps(_finite(value))


def _finite(value: object) -> object:
    """Replace each NaN and infinity by None, since JSON has neither."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
