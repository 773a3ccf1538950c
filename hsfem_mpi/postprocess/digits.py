"""Numbers as text, with the digits that they need and no more."""

import math

from hsfem_mpi.arrays import Floats
from hsfem_mpi.parallel.progress import duration_text

# A relative error or SD below this is the rounding of the linear solves.
ROUNDING = 1e-10
_USUAL_DIGITS = 4
# A value without a spread gets this many digits, enough to show 1000.123.
_CONSTANT_DIGITS = 7
_DOUBLE_DIGITS = 15
# An SD below this share of its value is the rounding of sums, as in a flow that a balance fixes.
_NO_SPREAD = 1e-12
# Both sides of an interval are given if one is more than this many times the other.
_LOPSIDED = 1.5


class Numeral(str):
    """A number that is already text. Tables align it as a number."""


def numeral(value: float, digits: int = _USUAL_DIGITS) -> Numeral:
    # Adding zero takes the sign from a negative zero.
    return Numeral("NaN" if math.isnan(value) else f"{value + 0.0:.{digits}g}")


def resolving(value: float, std: float, interval: Floats | None = None) -> Numeral:
    """Format a value down to the second digit of its SD, and the first of its interval."""
    if value == 0 or not math.isfinite(value):
        return numeral(value)
    least = _NO_SPREAD * abs(value)
    if not least < std < math.inf:
        return numeral(value, _CONSTANT_DIGITS)
    step = std / 10
    if interval is not None and least < (reach := (interval[1] - interval[0]) / 2) < step:
        step = reach
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(step)) + 1
    return numeral(value, min(max(digits, _USUAL_DIGITS), _DOUBLE_DIGITS))


def spread(std: float, mean: float) -> Numeral:
    """Format an SD. It reads 0 if only the rounding of its mean keeps it above zero."""
    return numeral(0.0 if std <= _NO_SPREAD * abs(mean) else std)


def relative_error(error: float) -> Numeral:
    """Format an estimated error with two digits, or as a bound if it is too small to measure."""
    return Numeral(f"<{ROUNDING:g}") if error < ROUNDING else numeral(error, 2)


def elapsed(seconds: float) -> str:
    """Format a time that the clock measured, down to fractions of a millisecond."""
    if seconds >= 1:
        return duration_text(seconds)
    return f"{float(f'{1000 * seconds:.2g}'):g} ms"


def margin(value: float, interval: Floats) -> Numeral:
    """Format how far an interval reaches: its longer side, or both if they differ much."""
    below, above = value - interval[0], interval[1] - value
    if math.isnan(below) or math.isnan(above):
        return numeral(math.nan)
    if max(below, above) <= _LOPSIDED * min(below, above):
        return numeral(max(below, above), 2)
    return Numeral(f"{above + 0.0:+.2g}/{-below + 0.0:+.2g}")


def threshold(value: float) -> Numeral:
    return Numeral(f"{value:.{_DOUBLE_DIGITS}g}")


def exceedance(value: float, chance: float, interval: Floats | None) -> str:
    text = f"P(> {threshold(value)}) = {numeral(chance)}"
    if interval is None:
        return text
    return f"{text} ({numeral(interval[0], 3)} to {numeral(interval[1], 3)})"


def percent(level: float) -> str:
    return f"{100 * level:.10g}%"
