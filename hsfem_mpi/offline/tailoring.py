"""Taking fewer probes where the problem leaves their number open, and its job needs fewer.

There are two such jobs. A problem with few samples has few random functions to learn. And a model
that is built for known forcings needs little more than those forcings as its probes.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.config.settings.basis import FEW_TERMS
from hsfem_mpi.errors import counted
from hsfem_mpi.fem.loads import Forcing, Load, LoadTerm
from hsfem_mpi.fem.sample_solver import choose_team
from hsfem_mpi.method.principal_loads import combined_loads, principal_weights
from hsfem_mpi.method.probes import most_useful_probes, probe_count_for
from hsfem_mpi.method.settings import BasisSettings
from hsfem_mpi.parallel.collective import log_once
from hsfem_mpi.parallel.failures import collective_errors
from hsfem_mpi.problem import Problem, check_samples

# Beside the known loads, a model keeps at least so many ordinary probes for other forcings. It has
# at least so many probes in all, and bases of this average size.
_FEWEST_ORDINARY, _FEWEST_IN_ALL, _SIZE = 3, 15, 6.0
# The principal loads may leave this share of the forcings' solutions. The local bases then bring
# the errors of those forcings below the errors of a general model.
_LEFT_SHARE = 0.005
# The principal loads come from so many forcings, at the mean coefficient of so many samples.
_EXAMINED, _AVERAGED = 256, 16


def tailored(problem: Problem) -> Problem:
    """Return the problem with fewer probes if its job allows that. All ranks must call it."""
    equation, basis = problem.equation, problem.basis
    if basis.count_is_given or basis.goal not in ("tolerance", "size"):
        return problem
    useful = most_useful_probes(equation.samples.count if equation.system.inputs.width else 1)
    basis = replace(basis, probe_count=min(basis.probe_count, useful))
    basis = _for_known_forcings(problem, basis) or basis
    described = equation.description["basis"] | {"probe_count": basis.probe_count}
    if basis.goal != problem.basis.goal:
        del described[problem.basis.goal]
        described[basis.goal] = basis.target
    equation = replace(equation, description=equation.description | {"basis": described})
    return replace(problem, equation=equation, basis=basis)


def built_for(problem: Problem, forcings: Sequence[Forcing]) -> Problem:
    """Tell a build that its model is wanted for these forcings, and less for others."""
    return replace(problem, basis=replace(problem.basis, wanted_for=forcings))


def _for_known_forcings(problem: Problem, general: BasisSettings) -> BasisSettings | None:
    """Make settings whose probes are mostly the known forcings, if those are the fewer probes."""
    equation, kept = problem.equation, general.included
    # A forcing that the smaller model misses should cost a few draws. With an approximate quantity
    # or a sparse grid, it would cost all samples.
    is_refined_cheaply = general.adjoint_count == len(equation.quantities)
    is_refined_cheaply &= not equation.samples.order
    if not (general.wanted_for and problem.spec.basis.is_open and is_refined_cheaply):
        return None
    usual = general.probe_count + _term_count(kept)
    if usual <= _FEWEST_IN_ALL:
        return None
    more = [forcing for forcing in general.wanted_for if forcing not in kept]
    if _term_count(kept) + _term_count(more) > FEW_TERMS:
        if (loads := _principal_loads(problem, more)) is None:
            return None
        more = [Forcing(str(place), (LoadTerm(load),)) for place, load in enumerate(loads)]
    own = _term_count(kept) + _term_count(more)
    total = max(_FEWEST_IN_ALL, probe_count_for(own + _FEWEST_ORDINARY))
    if total >= usual:
        return None
    log_once(
        problem.comm,
        f"fitting the model to {counted(len(general.wanted_for), 'known forcing')}, so others "
        "will more often be refined; for a general model, set basis.tolerance = 0.01",
    )
    basis = replace(general, goal="size", target=_SIZE, probe_count=total - own)
    return replace(basis, included=[*kept, *more], is_fitted=True)


def _term_count(forcings: Sequence[Forcing]) -> int:
    return sum(len(forcing.terms) for forcing in forcings)


def _principal_loads(problem: Problem, forcings: Sequence[Forcing]) -> list[Load] | None:
    """Find the principal loads of these forcings, or None if one rank has no room for that."""
    comm, equation = problem.comm, problem.equation
    system, samples = equation.system, equation.samples
    terms = [(forcing, place) for forcing in forcings for place in range(len(forcing.terms))]
    # An even stride could miss a kind of forcing that recurs with the same stride.
    chosen = np.sort(np.random.default_rng(0).permutation(len(terms))[:_EXAMINED])
    loads = [partial(_load, *terms[place]) for place in chosen]
    room = problem.parallel.memory / 2 - 8.0 * len(loads) * len(equation.space.free)
    if choose_team(system.operator, 1, replace(problem.parallel, split=None), 1, room)[1] == "mesh":
        return None
    first = replace(samples, count=min(samples.count, _AVERAGED))
    check_samples(replace(equation, samples=first), comm)
    with collective_errors(comm):
        mean = system.at(first.points(np.arange(first.count)))[:].mean(axis=1)
    return combined_loads(loads, principal_weights(comm, system.operator, mean, loads, _LEFT_SHARE))


def _load(forcing: Forcing, term: int) -> Floats:
    return forcing.terms[term].load() if term else forcing.loads()[0]
