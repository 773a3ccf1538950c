"""Users' names as they go into exported files, where they must stay text."""

import re

from hsfem_mpi.errors import printable

# XML forbids these, and a terminal would obey them.
# Tabs and line breaks survive quoting in both formats.
_CONTROLS = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


def storable(name: str) -> str:
    """Replace the control characters in a name by their escape sequences."""
    return _CONTROLS.sub(lambda match: printable(match[0]), name)


def defused(name: str) -> str:
    """Put an apostrophe before a name that a spreadsheet would evaluate as a formula."""
    name = storable(name)
    risky = name.lstrip().startswith(tuple("=+-@＝＋－＠")) or name.startswith(tuple("\t\r\n"))
    return f"'{name}" if risky else name
