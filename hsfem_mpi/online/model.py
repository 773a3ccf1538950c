"""A built model, as the API hands it out."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, Self

from hsfem_mpi.arrays import Floats
from hsfem_mpi.config.forcings.read import GivenForcings
from hsfem_mpi.config.keys import Keys
from hsfem_mpi.config.settings.parallel import PARALLEL_KEYS, read_parallel
from hsfem_mpi.config.time.span import chosen_times
from hsfem_mpi.errors import InputError, counted, quoted
from hsfem_mpi.formats.model import ModelInfo
from hsfem_mpi.formats.reprs import names_text
from hsfem_mpi.formats.result import Result
from hsfem_mpi.formats.shared import checked_output
from hsfem_mpi.io.inputs import recording
from hsfem_mpi.online.realisations import realisations
from hsfem_mpi.online.solver import Request
from hsfem_mpi.online.stage import OnlineStage
from hsfem_mpi.online.tolerance import DEFAULT_TOLERANCE
from hsfem_mpi.online.warnings import warn_of_reduction
from hsfem_mpi.parallel.collective import warn_once
from hsfem_mpi.parallel.communicators import communicator
from hsfem_mpi.parallel.failures import collective_errors, is_shared, lockstep
from hsfem_mpi.parallel.machine import blas_threads, rank_memory
from hsfem_mpi.parallel.runtime import Comm
from hsfem_mpi.parallel.threads import one_call_at_a_time
from hsfem_mpi.results.warnings import warn_of_sampling


class Model:
    """A built model that answers forcings. `build` and `load_model` return one.

    It is a context manager. All ranks must call each method. The attribute `stage` is internal.

    Example:
        >>> import hsfem_mpi as hs
        >>> rod = {"mesh": {"cells": [8]}, "coefficient": {"modes": [0.5]}}
        >>> model = hs.build(rod, "rod.h5")
        >>> model.info["samples"]
        4096
    """

    def __init__(self, stage: OnlineStage) -> None:
        self._stage, self._is_open = stage, True

    def __repr__(self) -> str:
        stored = self._stage.stored
        if not self._is_open:
            return f"<Model {quoted(stored.path.name)}: closed>"
        info, dimension = stored.describe(), stored.equation.space.dimension
        return (
            f"<Model {quoted(stored.path.name)}: {info['nodes']:,} nodes in {dimension}D, "
            f"{counted(info['samples'], 'sample')} ({info['rule']}), "
            f"{info['unknowns']:,} unknowns\n"
            f"  forcings: {names_text(info['forcings'])}\n"
            f"  quantities: {names_text(info['quantities'])}>"
        )

    @property
    def stage(self) -> OnlineStage:
        if not self._is_open:
            raise InputError(f"{self._stage.stored.path}: the model is closed; load it again")
        return self._stage

    def close(self) -> None:
        """Free the model's factors and close its file. Leaving a `with` block does the same.

        Example:
            >>> import hsfem_mpi as hs
            >>> with hs.build({"mesh": {"cells": [8]}, "coefficient": {}}, "rod.h5") as model:
            ...     result = model.solve(8)
            >>> result.mean.max(axis=1).round(3)
            array([1.])
        """
        with one_call_at_a_time(self._stage.comm):
            if self._is_open:
                self._is_open = False
                self._stage.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        # Closing is collective, and the other ranks may not have this error.
        if error is None or is_shared(error, self._stage.comm):
            self.close()

    @property
    def info(self) -> ModelInfo:
        """A dictionary of sizes, the errors that the build measured, and the problem's keys."""
        return self.stage.stored.describe()

    def solve(
        self,
        forcings: GivenForcings = None,
        output: str | PathLike[str] | None = None,
        *,
        estimate: bool = True,
        warn_above: float | None = None,
        tolerance: float = DEFAULT_TOLERANCE,
        refine: bool = True,
        times: Any = None,
        fields: bool = True,
    ) -> Result:
        """Compute the mean, the standard deviation and the quantities of each forcing.

        A forcing that the model cannot answer to the tolerance is refined with exact solves.

        Args:
            forcings: A formula, a function of the coordinates, an array of nodal or cell values,
                or the name of one of the problem's forcings; a list of these, or a mapping by
                name; or the `pathlib.Path` of a file of forcings. The default is the problem's.
            output: A result file to stream the fields to. Without it they are kept in memory.
            estimate: Whether to estimate E = |u - u_h| / |u - E u| in L2(D x Omega) for each
                forcing, from exact solves at 32 points. Without it there is no refinement.
            warn_above: The estimated error above which an `AccuracyWarning` is issued.
            tolerance: The relative error allowed against `direct`, for the mean and SD fields in
                L2 and for each quantity's mean and SD. The peak SD is within five times it. A
                mean's error is relative to its distance from the fixed and ambient values.
            refine: False gives the model's own answers, whatever their errors.
            times: For a problem in time, others than its own, within their range.
            fields: In time, False leaves out the fields, and makes the quantities far quicker.

        Returns:
            A `Result` with a row for each forcing, on every rank.

        Example:
            >>> import hsfem_mpi as hs
            >>> model = hs.build({"mesh": {"cells": [8]}, "coefficient": {"modes": [0.5]}}, "m.h5")
            >>> result = model.solve({"even": 8, "ramp": "16*x"})
            >>> result.mean.max(axis=1).round(2)
            array([1.13, 1.15])
        """
        stage = self._stage
        with lockstep(stage.comm), blas_threads(), recording(forcings, files=self.stage.inputs):
            chosen = stage.forcings(forcings)
            path = None if output is None else checked_output(stage.comm, output)
            keys = Keys({"tolerance": tolerance}, "solve", Path())
            tolerance = keys.number("tolerance", DEFAULT_TOLERANCE)
            is_refined = estimate and refine
            request = Request(estimate, tolerance if is_refined else None, fields)
            with collective_errors(stage.comm):
                times = chosen_times(stage.equation, times)
            answers = stage.answer(chosen, path, request, times)
        comm, result = stage.comm, answers.rows
        if estimate and result.error_estimate is None and fields and not refine:
            warn_once(comm, "there is no error estimate, because no realisation was held back")
        summary = stage.stored.summary
        warn_of_reduction(comm, summary, result, answers.peak_errors, warn_above, is_refined)
        warn_of_sampling(comm, result, answers.peak_sampling_errors, stage.equation)
        return answers.result

    def realisations(
        self,
        forcing: GivenForcings = None,
        samples: Sequence[int] | None = None,
        *,
        at: Floats | None = None,
        interpolate: bool = False,
        tolerance: float = DEFAULT_TOLERANCE,
        refine: bool = True,
    ) -> Floats:
        """Give the solution u of a steady problem for single values of the random variables.

        Each row is an exact solve, unless the model is both quicker and within the tolerance. It
        is quicker only for many of its own samples, and only if it has stored their snapshots.

        Args:
            forcing: One forcing, in any form that `solve` takes.
            samples: Indices of the model's samples, from 0. The default is all of them.
            at: In place of `samples`, points omega: a row of the coefficient's variables each.
            interpolate: With `at`, use a sparse grid's interpolant, not one solve for each point.
                An `AccuracyWarning` says if the interpolant misses the tolerance.
            tolerance: The error allowed in |u - u_h| / |u - E u|, over all rows together.
            refine: False gives the model's own solution u_h, and does not check its error.

        Returns:
            An array with a row for each sample or point, and a column for each node.

        Example:
            >>> import hsfem_mpi as hs
            >>> model = hs.build({"mesh": {"cells": [4]}, "coefficient": {"modes": [0.5]}}, "m.h5")
            >>> model.realisations(8, at=[0]).round(3)
            array([[0.  , 0.75, 1.  , 0.75, 0.  ]])
        """
        with lockstep(self._stage.comm), blas_threads():
            return realisations(self.stage, forcing, samples, at, interpolate, tolerance, refine)


def stage_of(model: Model) -> OnlineStage:
    """Give the online stage of a caller's model, and refuse what is no model, such as a path."""
    if not isinstance(model, Model):
        is_path = isinstance(model, str | PathLike)
        given = quoted(model) if is_path else f"a {type(model).__name__}"
        raise InputError(
            f"this takes a Model, and was given {given}; open a model file with load_model, or "
            "make a model with build"
        )
    return model.stage


def load_model(
    path: str | PathLike[str], comm: Comm | None = None, parallel: Mapping[str, Any] | None = None
) -> Model:
    """Open a model file, on any number of ranks. All ranks must call it.

    Args:
        path: A file that `build` wrote.
        comm: The mpi4py communicator whose ranks share the work. The default is the world.
        parallel: Keys of a problem's [parallel] table, such as `{"memory_gb": 4}`.

    Returns:
        The `Model`.

    Example:
        >>> import hsfem_mpi as hs
        >>> _ = hs.build({"mesh": {"cells": [8]}, "coefficient": {"modes": [0.5]}}, "rod.h5")
        >>> hs.load_model("rod.h5").solve("1 + x").forcings
        ['1 + x']
    """
    comm = communicator(comm)
    with lockstep(comm):
        keys = Keys(parallel or {}, "", Path(), "parallel", PARALLEL_KEYS)
        return Model(OnlineStage(Path(path), comm, read_parallel(keys, rank_memory(comm))))
