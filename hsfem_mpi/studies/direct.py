"""Plain sampling: one exact solve for each sample."""

from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from hsfem_mpi.files.answers import Answers
from hsfem_mpi.files.atomic import distinct
from hsfem_mpi.files.result import Result
from hsfem_mpi.kernels.moments import Powers
from hsfem_mpi.kernels.native import LANES
from hsfem_mpi.parallel.collective import joined, rounds, split, together, total
from hsfem_mpi.parallel.machine import blas_threads
from hsfem_mpi.parallel.progress import Progress
from hsfem_mpi.problem.batches import Batch, runs
from hsfem_mpi.problem.problem import Problem, check_forcings, check_samples
from hsfem_mpi.solvers.exact import ExactSolver
from hsfem_mpi.solvers.samples import Team, choose_team
from hsfem_mpi.solvers.statistics import Distributions, field_rows

_WIDEST = 256


def direct(
    problem: Problem, forcings: Any = None, output: str | PathLike[str] | None = None
) -> Result:
    """The statistics of the finite element solutions on the problem's samples. Collective."""
    equation, comm, memory = problem.equation, problem.comm, problem.parallel.memory
    samples, nodes = equation.samples, len(equation.space.free)
    with blas_threads():
        with together(comm):
            chosen = equation.chosen(forcings)
            path = None if output is None else distinct(Path(output), Path(equation.source))
        check_samples(equation, comm)
        check_forcings(chosen, comm)
        size, how, _ = choose_team(equation, problem.parallel, comm.size, 0.7 * memory)
        exact = ExactSolver(equation, Team(split(comm, size), how))
        distributions = Distributions(equation, memory)
        column = 8.0 * ((LANES + 10) * nodes + 5 * samples.count * len(equation.quantities))
        batches = list(runs(chosen, int(np.clip(0.2 * memory / column, 1, _WIDEST))))
        progress = Progress(comm, "sample solves", len(batches) * samples.count)

        with Answers(comm, equation, chosen, path, memory) as answers:
            for number, run in enumerate(batches):
                with together(comm):
                    batch = Batch.of(chosen[run])
                    powers = Powers(exact.solve(batch, samples.points(np.arange(1)))[0][0])
                values = []
                for dealt in rounds(comm, samples.count, LANES):
                    with together(comm):
                        u, quantities = exact.solve(batch, samples.points(dealt.mine))
                        powers.add(u, samples.weights(dealt.mine))
                    if equation.quantities:
                        values.append(joined(comm, quantities, root=0))
                    progress.update(number * samples.count + dealt.indices[-1] + 1)
                powers.sums = total(comm, powers.sums)
                with together(comm):
                    if comm.rank == 0:
                        rows = field_rows(equation, batch, *powers.statistics(samples.weight))
                        rows |= distributions.rows(batch, np.concatenate(values)) if values else {}
                        answers.add(run.start, rows)
                if answers.failed():
                    break
        return answers.result()
