"""The names that users give to forcings and quantities."""

from hsfem_mpi import limits
from hsfem_mpi.errors import InputError, quoted


def check_name(name: str, is_quantity: bool = False) -> str:
    """Return the name, or refuse it if a result file cannot hold it."""
    if is_quantity and ("/" in name or name == "."):
        raise InputError("a quantity's name cannot hold a slash or be a dot; rename it")
    unstorable = any(c == "\0" or "\ud800" <= c <= "\udfff" for c in name)
    if not name or len(name) > limits.NAME_LENGTH or unstorable:
        raise InputError(
            f"the name {quoted(name)} must be 1 to {limits.NAME_LENGTH} characters of text"
        )
    return name
