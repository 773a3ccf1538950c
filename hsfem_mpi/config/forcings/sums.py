"""Forcings as sums and multiples of named ones."""

import re
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from hsfem_mpi.config.forcings.changes import check_disjoint
from hsfem_mpi.config.forcings.context import ForcingContext
from hsfem_mpi.config.keys import Keys, is_list
from hsfem_mpi.errors import InputError, printable, quoted, suggestion
from hsfem_mpi.fem.changes import Change
from hsfem_mpi.fem.loads import Forcing, LoadTerm, remembered, scaled_forcing, summed_forcing
from hsfem_mpi.io.formula import Formula
from hsfem_mpi.parallel.collective import log

_QUOTED = re.compile("`([^`]+)`")
_WORD = re.compile(r"(?<![\w.])[^\W\d]\w*")
# The seed of the trial values that show a formula to be a sum of multiples.
_TRIAL_SEED, _TRIALS = 0, 40
_TRIAL_SIZES = np.logspace(-6, 12, _TRIALS)


def read_multiples(keys: Keys) -> dict[str, float]:
    """Read the key `add`: a name, a list of names, or a table of multiples."""
    given = keys.get("add")
    if isinstance(given, Mapping):
        table = keys.table("add")
        return {name: table.number(name, low=-1e300) for name in table.data}
    table = keys.items("add") if is_list(given) else keys.beside("add", {"1": given})
    names = [table.text(place).strip() for place in table.data]
    return {name: float(names.count(name)) for name in names}


def multiples_in(text: str, context: ForcingContext) -> dict[str, float] | None:
    """Return the multiples in a text such as 2*farm + `site-9`, or None if it names no forcing."""
    named = {name: name for name in context.named if name in text}

    def variable(match: re.Match[str]) -> str:
        named[f"quoted_{match.start()}"] = match[1]
        return f" quoted_{match.start()} "

    try:
        formula = Formula(_QUOTED.sub(variable, text), named)
    except InputError:
        return None
    names = sorted(formula.names)
    if not names:
        return None
    trials = np.random.default_rng(_TRIAL_SEED).normal(size=(len(names), _TRIALS)) * _TRIAL_SIZES
    values = formula(dict(zip(names, np.hstack([np.eye(len(names)), trials]), strict=True)))
    multiples, others = np.split(values, [len(names)])
    if not (np.isfinite(values).all() and np.allclose(multiples @ trials, others, 1e-7, 0)):
        raise InputError(f"{quoted(text)} must be a sum of multiples of forcings, such as 2*a - b")
    found = dict.fromkeys(map(named.__getitem__, names), 0.0)
    for name, multiple in zip(names, multiples.tolist(), strict=True):
        found[named[name]] += multiple
    return found


def warn_of_shadowed(text: str, context: ForcingContext) -> None:
    """Warn that a text is read as a formula, though a forcing has a name such as x or e."""
    if shadowed := [
        word for word in _WORD.findall(text) if word in context.named and len(word) < 3
    ]:
        log.warning(
            "%s is read as a formula, in which %s is not the forcing; for that, write `%s`",
            *(quoted(text), quoted(shadowed[0]), shadowed[0]),
        )


def warn_of_difference(name: str, multiples: Mapping[str, float], context: ForcingContext) -> None:
    """Warn that `proposal - existing` is not the difference of the two solutions."""
    factors = np.array(list(multiples.values()))
    is_difference = (factors > 0).any() and factors.sum() <= 1e-9 * np.abs(factors).sum()
    if is_difference and (keys := context.own_data):
        log.warning(
            "%s subtracts the sources but keeps the problem's %s, so its result is not the "
            "difference of the solutions. For that difference, such as a drawdown, give the same "
            "forcing to `direct` or `run` with %s",
            quoted(name),
            "boundary and initial values" if context.has_initial else "boundary values",
            " ".join(f"--set {shlex.quote(printable(key))}=0" for key in keys),
        )


def without(forcing: Forcing, changes: Sequence[Change]) -> Forcing:
    """Return the forcing without the boundary data that these changes replace."""

    def stays(own: Change | None) -> bool:
        return own is None or not any(change.covers(own) for change in changes)

    timed = tuple(part for part in forcing.timed if stays(part.change))
    return replace(forcing, changes=tuple(filter(stays, forcing.changes)), timed=timed)


def multiples_of(multiples: Mapping[str, float], context: ForcingContext) -> list[Forcing]:
    found = []
    for name, factor in multiples.items():
        if name not in context.named:
            raise InputError(
                f"no forcing before this one is named {quoted(name)}; "
                f"{suggestion(name, context.named) if context.named else 'define it first'}"
            )
        if factor != 1 and context.named[name].changes:
            raise InputError(
                f"{quoted(name)} has boundary data of its own, and a multiple of it may or may not "
                "scale them; write a forcing with the sources and the boundary data that you mean"
            )
        found.append(scaled_forcing(context.named[name], factor))
    return found


def with_added(
    forcings: Sequence[Forcing], added: Sequence[Forcing], context: ForcingContext
) -> list[Forcing]:
    """Return each of the forcings plus the sum of those that are added."""
    if not added:
        return list(forcings)
    base = summed_forcing(context.space, added[0], added[1:])
    if len(forcings) > 1:
        base = replace(base, terms=(LoadTerm(remembered(base.terms[0].load)), *base.terms[1:]))
    found = [summed_forcing(context.space, forcing, [base]) for forcing in forcings]
    for forcing in found:
        check_disjoint(forcing.changes)
    return found
