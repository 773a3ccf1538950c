"""The Monte Carlo estimation and correction of E[g(u)]: section 5.2.

    E[g(u)] = E[g(u_h)] + E[tau],      tau = g(u) - g(u_h)

The paper draws the samples of tau evenly. Here they are drawn by importance.

A g with a kink or a jump, such as a maximum or the test of a threshold, can have all of its error
on a few samples, which the draws may miss. Such samples come with a *doubt* d, the error that they
might have. They get half of the draws. Until enough of those draws have shown such errors, the
standard error is at least what errors d would give.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.stochastic.intervals import skewed_reach

# The paper's interval reaches this many standard errors to each side.
_REACH = 2.0
# It also covers this much rounding, which is all that an exact quantity leaves.
_ROUNDING = 1e-12
# At a kink, g moves at least this many times as far to one side as to the other.
_LOPSIDED = 4
# The draws' own variance can be trusted once so many have an error above this share of their doubt.
_ENOUGH_SHOWN, _SHOWN_SHARE = 10, 0.1


@dataclass(frozen=True)
class Step:
    """The state of a correction after `count` draws."""

    count: int
    outcome: str | None  # "accepted", "corrected", "exact", or None if the count must double
    uncorrected: float
    tau: float
    standard_error: float
    interval: tuple[float, float]


def correction_steps(
    weights: Floats,
    reduced: Floats,
    doubts: Floats,
    solve: Callable[[Ints], Floats],
    tolerance: float,
    count: int,
    generator: np.random.Generator,
) -> Iterator[Step]:
    """Double the count of draws until a step has an outcome.

    Args:
        weights: The weights of all samples. They sum to 1, and may be negative.
        reduced: g(u_h) on all samples.
        doubts: For each sample, what `doubts_at_kinks` gives.
        solve: Gives g(u) on the samples with these indices.
        tolerance: The paper's epsilon, relative to the expectation.
        count: The first number of draws.
        generator: Makes the draws.
    """
    uncorrected, chances = float(weights @ reduced), _chances(weights, reduced)
    risks = np.abs(weights) * doubts
    if risks.any():
        chances = (chances + risks / risks.sum()) / 2
    least_variance = float((risks**2 / np.where(chances > 0, chances, 1)).sum())
    exact, drawn = np.full(len(weights), np.nan), np.arange(0)

    def solve_missing(indices: Ints) -> None:
        missing = indices[np.isnan(exact[indices])]
        exact[missing] = solve(missing)

    while count < len(weights):
        drawn = np.append(drawn, generator.choice(len(weights), count - len(drawn), p=chances))
        solve_missing(np.unique(drawn))
        terms = weights[drawn] * (exact - reduced)[drawn] / chances[drawn]
        is_shown = (doubts > 0) & (np.abs(exact - reduced) > _SHOWN_SHARE * doubts)
        floor = least_variance if np.count_nonzero(is_shown[drawn]) < _ENOUGH_SHOWN else 0.0
        step = _judged(uncorrected, terms, floor, tolerance)
        yield step
        if step.outcome:
            return
        count *= 2
    solve_missing(np.arange(len(weights)))
    value = float(weights @ exact)
    yield Step(len(weights), "exact", uncorrected, value - uncorrected, 0.0, (value, value))


def doubts_at_kinks(values: Floats, raised: Floats, lowered: Floats, reach: float) -> Floats:
    """Estimate the error of g(u_h) on the samples where g is far from linear, and give 0 elsewhere.

    `values` is g(u_h), and `raised` and `lowered` are g(u_h + reach e) and g(u_h - reach e) for the
    estimated error e of u_h. At a kink, g moves far more to one side than to the other.
    """
    less, more = np.sort(np.abs([raised - values, lowered - values]), axis=0)
    is_kink = (more > _LOPSIDED * less) & (more > _ROUNDING * np.abs(values))
    return np.where(is_kink, more / reach, 0)


def _judged(uncorrected: float, terms: Floats, least_variance: float, tolerance: float) -> Step:
    tau, variance = float(terms.mean()), float(terms.var(ddof=1))
    error = float(np.sqrt(max(variance, least_variance) / len(terms)))
    outcome = None
    if abs(tau) + _REACH * error <= tolerance * abs(uncorrected):
        outcome = "accepted"
    elif error < tolerance * abs(uncorrected + tau):
        outcome = "corrected"
    skewness = (((terms - tau) / terms.std()) ** 3).mean() if variance else 0.0
    below, above = skewed_reach(skewness / np.sqrt(len(terms)), _REACH)
    value = uncorrected + tau
    rounding = _ROUNDING * abs(value)
    interval = float(value - below * error - rounding), float(value + above * error + rounding)
    return Step(len(terms), outcome, uncorrected, tau, error, interval)


def _chances(weights: Floats, reduced: Floats) -> Floats:
    """Give each sample a chance in proportion to |w| (1 + z^2), for the standardised g(u_h).

    The weights cannot serve as chances, because some may be negative. Also, large errors come with
    extreme values. A hundred even draws would mostly miss those, and leave the interval too short.
    """
    sizes = np.abs(weights) / np.abs(weights).sum()
    squares = (reduced - sizes @ reduced) ** 2
    chances = sizes * (squares + sizes @ (squares + 1e-20 * reduced**2))
    return chances / chances.sum() if 0 < chances.sum() < np.inf else sizes
