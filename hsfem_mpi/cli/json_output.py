"""What `--json` prints: one object on one line, in strict JSON."""

import json
import math
from collections.abc import Iterator, Mapping
from typing import TextIO


def write_json(data: Mapping[str, object], stream: TextIO) -> None:
    """Write one JSON object. An iterator in it becomes a list, written an item at a time."""
    stream.write("{")
    for place, (key, value) in enumerate(data.items()):
        stream.write(f"{', ' if place else ''}{json.dumps(key)}: ")
        if isinstance(value, Iterator):
            stream.write("[")
            for index, item in enumerate(value):
                stream.write(f"{', ' if index else ''}{_encoded(item)}")
            stream.write("]")
        else:
            stream.write(_encoded(value))
    stream.write("}\n")
    stream.flush()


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
