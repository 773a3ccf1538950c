"""The sampler of the posterior: one Markov chain for each sample, spread over the ranks."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from math import ceil

import numpy as np

from hsfem_mpi.arrays import Floats, chunks
from hsfem_mpi.errors import InputError
from hsfem_mpi.inference.diagnostics import Verdict, astray, surprises, too_many_astray, verdict
from hsfem_mpi.inference.likelihood import Fit, Likelihood
from hsfem_mpi.inference.moves import Gaussian, moved
from hsfem_mpi.inference.starts import optimised
from hsfem_mpi.kernels.native import LANES
from hsfem_mpi.parallel.collective import gather_rows, own_run
from hsfem_mpi.parallel.failures import collective_errors
from hsfem_mpi.parallel.progress import Progress
from hsfem_mpi.parallel.runtime import Comm

_STREAM = 8
# So many chains give their Jacobians for the metric, or fewer if those would pass so many values.
_PILOT, _PILOT_VALUES = 32, 2**27
# A start that is astray is drawn again so often, and so is a draw that cannot be solved.
_RESTARTS, _DRAWS = 3, 100
# The angles that the moves turn through, in turn. The longer one removes a bias sooner, and the
# shorter one forgets where the chain was.
_ANGLES = (3.6, 1.9)
# The step adapts between moves, towards this share of accepted ones. A move has at most so many.
_FIRST_STEP, _LONGEST_STEP, _AIM, _MOST_STEPS = 0.35, 0.9, 0.75, 64
# Each chain's step is scaled by a random factor in this range, so that none stays stuck.
_LEAST_FACTOR, _MOST_FACTOR = 0.6, 1.2
FEWEST_MOVES = 4


@dataclass(eq=False)
class State:
    """All that a checkpoint keeps. Only `x` is divided among the ranks."""

    x: Floats  # this rank's chains x variables
    gaussian: Gaussian
    surprises: Floats  # 2 x observations, as `diagnostics.surprises` gives them
    prior_residuals: Floats  # chains x observations, at draws from the prior
    step: float
    moves: Floats  # how many each chain has made
    # For the start and after each move: chains x figures, which `Chains.names` lists.
    history: list[Floats] = field(default_factory=list)


class Chains:
    """Starts and moves the chains. A chain's numbers follow from the seed and its index alone.

    All ranks must call each method. `pause` is called after each few chains, and may raise.
    """

    def __init__(
        self, comm: Comm, likelihood: Likelihood, count: int, seed: int, pause: Callable[[], None]
    ) -> None:
        self._pause = pause
        self.comm, self.likelihood, self.count, self._seed = comm, likelihood, count, seed
        self.own, self._size = own_run(comm, count), likelihood.variables.count
        observed = [f"the observation {name}" for name in likelihood.observations.names]
        self.names = ["the misfit", "the distance from the prior", *observed]
        self.names += likelihood.forecast_names

    def _generator(self, chain: int, *purpose: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, _STREAM, self.own.start + chain, *purpose])

    def for_groups(
        self, label: str, work: Callable[[slice], None], count: int | None = None
    ) -> None:
        """Work on this rank's chains, or on so many items of its own, a few at a time."""
        count = self.own.stop - self.own.start if count is None else count
        counts = np.array(self.comm.allgather(count))
        progress = Progress(self.comm, label, int(counts.sum()))
        for part in chunks(int(counts.max()), LANES):
            with collective_errors(self.comm):
                if part.start < count:
                    work(slice(part.start, min(part.stop, count)))
            progress.update(int(np.minimum(counts, part.stop).sum()))
            self._pause()

    def prior_draws(self, chains: np.ndarray, attempt: int = 0) -> tuple[Floats, Floats, Floats]:
        """Draw variables that can be solved, and errors of the data. Also give their residuals."""
        generators = [self._generator(chain, 0, attempt) for chain in chains.tolist()]
        errors = np.array(
            [g.standard_normal(len(self.likelihood.observations)) for g in generators]
        )
        x, residuals = np.empty((len(chains), self._size)), np.full(errors.shape, np.inf)
        for _ in range(_DRAWS):
            lacking = np.flatnonzero(~np.isfinite(residuals).all(axis=1))
            if not len(lacking):
                return x, errors, residuals
            x[lacking] = [generators[place].standard_normal(self._size) for place in lacking]
            residuals[lacking] = self.likelihood.fit(x[lacking]).residuals
        raise InputError(
            "hardly any draw of the prior has a coefficient that is positive and can be solved; "
            "narrow the laws of the inputs"
        )

    def started(self) -> State:
        """Start each chain by randomised maximum likelihood, and fit the metric to the first."""
        comm, likelihood, count = self.comm, self.likelihood, self.own.stop - self.own.start
        x, figures = np.empty((count, self._size)), np.empty((count, len(self.names)))
        prior_residuals = np.empty((count, len(likelihood.observations)))
        chosen, attempt = np.arange(count), 0

        def start(part: slice) -> None:
            chains = chosen[part]
            priors, errors, residuals = self.prior_draws(chains, attempt)
            x[chains] = optimised(likelihood, priors, errors)
            figures[chains] = _figures(x[chains], likelihood.fit(x[chains]))
            if not attempt:
                prior_residuals[chains] = residuals

        for attempt in range(1 + _RESTARTS):
            self.for_groups(
                "starts drawn again" if attempt else "chains started", start, len(chosen)
            )
            is_astray = astray(gather_rows(comm, figures[:, 0]))
            chosen = np.flatnonzero(is_astray[self.own])
            if not is_astray.any():
                break
        gaussian, surprise = self._linearised(x, figures)
        history = [gather_rows(comm, figures)]
        prior_residuals = gather_rows(comm, prior_residuals)
        return State(
            x, gaussian, surprise, prior_residuals, _FIRST_STEP, np.zeros(self.count), history
        )

    def _linearised(self, x: Floats, figures: Floats) -> tuple[Gaussian, Floats]:
        comm, observed = self.comm, len(self.likelihood.observations)
        count = int(np.clip(_PILOT_VALUES // (observed * self._size), 1, min(_PILOT, self.count)))
        mine = slice(max(0, count - self.own.start))
        pilot, residuals = (gather_rows(comm, a[mine]) for a in (x, figures[:, 2 : 2 + observed]))
        with collective_errors(comm):
            jacobians = self.likelihood.jacobians(pilot[own_run(comm, count)])
        jacobians, found = gather_rows(comm, jacobians, root=0), None
        # One rank decides, so that rounding cannot give the ranks different metrics.
        with collective_errors(comm):
            if comm.rank == 0:
                found = (
                    Gaussian.of(jacobians, pilot),
                    np.array(surprises(jacobians, pilot, residuals)),
                )
        return comm.bcast(found)

    def move(self, state: State) -> None:
        """Try one move of every chain, and adapt the step to the share that was accepted."""
        number, x = len(state.history), state.x
        angle = _ANGLES[(number - 1) % len(_ANGLES)]
        count = min(_MOST_STEPS, ceil(angle / state.step))
        figures, has_moved = np.empty((len(x), len(self.names))), np.zeros(len(x))

        def move(part: slice) -> None:
            generators = [self._generator(chain, number) for chain in range(part.start, part.stop)]
            shares, chances = np.array([g.random(2) for g in generators]).T
            steps = state.step * (_LEAST_FACTOR + (_MOST_FACTOR - _LEAST_FACTOR) * shares)
            momenta = np.array([g.standard_normal(self._size) for g in generators])
            x[part], fit, has_moved[part] = moved(
                self.likelihood, state.gaussian, x[part], momenta, steps, count, 1 - chances
            )
            figures[part] = _figures(x[part], fit)

        self.for_groups(f"chains in move {number}", move)
        has_moved = gather_rows(self.comm, has_moved)
        state.history.append(gather_rows(self.comm, figures))
        state.moves += has_moved
        change = np.clip((1 - _AIM) / max(1 - has_moved.mean(), 1e-3), 0.16, 2) ** 0.5
        state.step = min(_LONGEST_STEP, state.step * float(change))

    def verdict(self, state: State) -> Verdict:
        history = state.history
        found = verdict(history[(len(history) - 1) // 2], history[-1], self.names, state.moves)
        reason = found.reason or too_many_astray(history[-1][:, 0])
        return self.comm.bcast(Verdict(found.drift, reason))

    def until_settled(self, state: State, most: int) -> Iterator[None]:
        """Move the chains until they settle or have tried `most` moves. It yields before each."""
        while (done := len(state.history) - 1) < most:
            if done >= FEWEST_MOVES and not self.verdict(state).reason:
                return
            yield
            self.move(state)


def _figures(x: Floats, fit: Fit) -> Floats:
    return np.column_stack([fit.misfits, (x**2).sum(axis=1), fit.residuals, fit.forecasts])
