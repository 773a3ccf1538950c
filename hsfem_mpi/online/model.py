"""A built model, ready to answer forcings."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from hsfem_mpi.arrays import Floats, chunks
from hsfem_mpi.errors import InputError, quoted
from hsfem_mpi.files.answers import Answers
from hsfem_mpi.files.atomic import distinct
from hsfem_mpi.files.model import ModelFile
from hsfem_mpi.files.result import Result
from hsfem_mpi.inputs.keys import Keys
from hsfem_mpi.kernels.dense import product
from hsfem_mpi.online.engine import Engine
from hsfem_mpi.online.groups import answer_all, group_size
from hsfem_mpi.parallel.collective import Round, joined, rounds, say, split, together, warn
from hsfem_mpi.parallel.machine import blas_threads, rank_memory, require_memory
from hsfem_mpi.parallel.runtime import Comm, communicator
from hsfem_mpi.problem.batches import Batch
from hsfem_mpi.problem.coefficient import valid
from hsfem_mpi.problem.settings import PARALLEL_KEYS, ParallelSettings, read_parallel
from hsfem_mpi.solvers.reduced import Answer
from hsfem_mpi.solvers.statistics import Rows, sparse_grid

# Above this sampling error, an SD is hardly more than an order of magnitude.
_POORLY_SAMPLED = 0.25


class Model:
    """What `build` and `load_model` return. Its methods are collective."""

    def __init__(self, path: Path, comm: Comm, settings: ParallelSettings) -> None:
        self._comm, self._settings = comm, settings
        with together(comm):
            self._stored = ModelFile(path)
        self._engines: dict[int, Engine] = {}

    @property
    def info(self) -> dict[str, Any]:
        """Sizes, the errors that the build measured, and the resolved problem."""
        return self._stored.describe()

    def _engine(self, size: int, solves: int) -> Engine:
        """Groups of this size keep their factor for later calls."""
        if size not in self._engines:
            with together(self._comm):
                engine = Engine(self._stored, split(self._comm, size), self._settings, solves)
            self._engines[size], groups = engine, -(-self._comm.size // size)
            say(
                self._comm,
                f"{self._stored.sizes.sum()} unknowns on {groups} group{'s' * (groups > 1)} of "
                f"{size} rank{'s' * (size > 1)}, solved by {engine.solver.name}",
            )
        return self._engines[size]

    def solve(
        self,
        forcings: Any = None,
        output: str | PathLike[str] | None = None,
        *,
        estimate: bool = True,
        warn_above: float | None = None,
    ) -> Result:
        """Mean, SD and quantities of each forcing, in memory or streamed to the file `output`.

        With `estimate`, each gets an estimate of E = |u - u_h| / |u - E u| in L2(D x Omega), and
        an AccuracyWarning if that passes `warn_above`.
        """
        comm, stored = self._comm, self._stored
        with blas_threads():
            with together(comm):
                chosen = stored.equation.chosen(forcings)
                path = None if output is None else distinct(Path(output), stored.path)
            if estimate and not len(stored.equation.samples.fresh()):
                estimate = False
                warn(comm, "there is no error estimate, because no realisation was held back")
            sampling = stored.summary.get("sampling_error")

            def amend(rows: Rows) -> Rows:
                count = len(rows["mean"])
                return rows | (
                    {} if sampling is None else {"sampling_error": np.full(count, sampling)}
                )

            memory = self._settings.memory
            with Answers(comm, stored.equation, chosen, path, memory, stored.sizes - 1) as answers:
                size = group_size(stored, comm.size, self._settings, len(chosen))
                engine = self._engine(size, len(chosen))
                answer_all(comm, size, engine, chosen, estimate, answers, amend)
            if engine.solver.iterations > 1:
                say(comm, f"the last coupled solve took {engine.solver.iterations} iterations")
            result = answers.result()
        self._judge(result, warn_above)
        return result

    def _judge(self, result: Result, threshold: float | None) -> None:
        summary = self._stored.summary
        if summary.get("warning"):
            warn(self._comm, f"when this model was built: {summary['warning']}")
        if (summary["sampling_error"] or 0) > _POORLY_SAMPLED:
            warn(
                self._comm,
                f"the sampling error of an SD field is about {summary['sampling_error']:.0%}; "
                "raise samples.count",
            )
        if threshold is None:
            threshold = min(0.25, 5 * (summary.get("tolerance") or 0.01))
        subjects = {"": result.error_estimate} | {
            f" for the quantity {quoted(name)}": quantity.error_estimate
            for name, quantity in result.quantities.items()
        }
        for subject, errors in subjects.items():
            if errors is not None and (above := np.count_nonzero(errors > threshold)):
                worst = int(np.nanargmax(errors))
                warn(
                    self._comm,
                    f"the estimated error{subject} passes {threshold:g} in {above} of "
                    f"{len(errors)} forcings, and is {errors[worst]:.2g} for "
                    f"{quoted(result.forcings[worst])}; build again with such forcings in "
                    "basis.include or basis.sources, or with a lower basis.tolerance or a "
                    "larger basis.size",
                )
                return

    def _single(self, forcing: Any) -> tuple[Engine, Batch, Answer]:
        """The answer to one forcing, distributed over all ranks."""
        with together(self._comm):
            chosen = self._stored.equation.chosen(forcing)
            if len(chosen) > 1:
                raise InputError(f"this takes one forcing, and there are {len(chosen)}; choose one")
            batch = Batch.of(chosen)
        engine = self._engine(self._comm.size, 1)
        return engine, batch, engine.answer(batch)

    def realisations(
        self,
        forcing: Any = None,
        samples: Sequence[int] | None = None,
        *,
        at: Floats | None = None,
        interpolate: bool = False,
    ) -> Floats:
        """u_h at all nodes, a row for each of the model's `samples` or each point omega of `at`.

        A point costs one sample solve. With `interpolate`, a sparse grid's interpolant stands in.
        """
        equation, comm = self._stored.equation, self._comm
        space, count = equation.space, equation.samples.count
        with blas_threads():
            with together(comm):
                indices, points = self._places(samples, at, interpolate)
                grid = sparse_grid(equation) if interpolate else None
                size = 24.0 * len(indices) * (len(space.mesh.points) + count * interpolate)
                require_memory(size, self._settings.memory, "this", "ask for fewer realisations")
            engine, batch, answer = self._single(forcing)
            realiser = engine.realiser
            values = np.zeros((len(indices), *answer.mean.shape))
            if grid:
                matrix = grid.interpolation(points)
                for dealt in rounds(comm, count, realiser.share(batch)):
                    known = realiser.on_samples(batch, answer, dealt).reshape(
                        len(dealt.indices), -1
                    )
                    values += product(matrix[:, dealt.indices], known).reshape(values.shape)
            for part in chunks(0 if grid else len(indices), realiser.share(batch) * comm.size):
                dealt = Round.of(comm, indices[part])
                if at is None:
                    values[part] = realiser.on_samples(batch, answer, dealt)
                else:
                    columns = realiser.columns_at(points[dealt.mine], dealt)
                    values[part] = realiser.assemble(batch, answer, columns, points[part])
        fields = np.tile(space.fixed_values, (len(indices), 1))
        fields[:, space.free] = joined(
            comm, batch.drawn(values, indices, equation.samples.seed)[..., 0].T
        ).T
        return fields

    def _places(self, samples: Any, at: Any, interpolate: bool) -> tuple[Any, Floats]:
        equation = self._stored.equation
        keys = Keys({"samples": samples, "at": at}, "realisations", Path())
        if keys.one_of("samples", "at", required=interpolate) != "at":
            keys.refuse(["samples"] * interpolate, "with interpolate")
            known = range(equation.samples.count)
            indices = keys.numbers("samples", (-1,)) if "samples" in keys else np.array(known)
            if ((indices % 1 != 0) | (indices < 0) | (indices >= len(known))).any():
                raise keys.error("samples", f"must be whole numbers from 0 to {len(known) - 1}")
            return indices.astype(np.int64), np.zeros(0)
        width = equation.coefficient.modes.shape[0]
        points = np.atleast_2d(keys.numbers("at", (-1, width), (width,)))
        if not all(valid(equation.coefficient.at(point[None])).all() for point in points):
            raise keys.error("at", "the coefficient is not positive and finite at some point")
        return np.arange(len(points)), points


def load_model(
    path: str | PathLike[str], comm: Comm | None = None, parallel: Mapping[str, Any] | None = None
) -> Model:
    """Open a model on any number of ranks. `parallel` takes the keys of [parallel]. Collective."""
    comm = communicator(comm)
    keys = Keys(parallel or {}, "", Path(), "parallel", PARALLEL_KEYS)
    return Model(Path(path), comm, read_parallel(keys, rank_memory(comm)))
