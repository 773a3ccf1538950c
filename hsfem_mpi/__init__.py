"""Heterogeneous stochastic FEM for -div(a(x, omega) grad u) = f, asked for many forcings.

The names in `__all__` are the public API, which docs/python.md describes. All else may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hsfem_mpi.errors import AccuracyWarning, HsfemError, InputError, Stopped
from hsfem_mpi.version import __version__

if TYPE_CHECKING:
    from hsfem_mpi.api import build
    from hsfem_mpi.config.problem import Problem, load_problem
    from hsfem_mpi.formats.result import Quantity, Result, load_result
    from hsfem_mpi.offline.plan import plan
    from hsfem_mpi.online.model import Model, load_model
    from hsfem_mpi.postprocess.exports.export import export
    from hsfem_mpi.postprocess.pictures.plot import plot
    from hsfem_mpi.studies.calibrate import calibrate
    from hsfem_mpi.studies.capture import capture_map
    from hsfem_mpi.studies.correct import correct
    from hsfem_mpi.studies.direct import direct
    from hsfem_mpi.studies.error_budget import estimate_errors
    from hsfem_mpi.studies.gradients import quantity_function
    from hsfem_mpi.studies.quantity_samples import quantity_samples
    from hsfem_mpi.studies.sensitivity import sensitivity
    from hsfem_mpi.studies.spectrum import spectrum
    from hsfem_mpi.studies.validate import validate

__all__ = [
    "AccuracyWarning",
    "HsfemError",
    "InputError",
    "Model",
    "Problem",
    "Quantity",
    "Result",
    "Stopped",
    "__version__",
    "build",
    "calibrate",
    "capture_map",
    "correct",
    "direct",
    "estimate_errors",
    "export",
    "load_model",
    "load_problem",
    "load_result",
    "plan",
    "plot",
    "quantity_function",
    "quantity_samples",
    "sensitivity",
    "spectrum",
    "validate",
]

# Imported on first use, so that `hsfem --help` and `hsfem doctor` need neither SciPy nor HDF5.
_HOMES = {
    "api": ("build",),
    "formats.result": ("Quantity", "Result", "load_result"),
    "offline.plan": ("plan",),
    "online.model": ("Model", "load_model"),
    "config.problem": ("Problem", "load_problem"),
    "studies.calibrate": ("calibrate",),
    "studies.gradients": ("quantity_function",),
    "studies.capture": ("capture_map",),
    "studies.quantity_samples": ("quantity_samples",),
    "studies.correct": ("correct",),
    "studies.direct": ("direct",),
    "studies.error_budget": ("estimate_errors",),
    "studies.sensitivity": ("sensitivity",),
    "studies.spectrum": ("spectrum",),
    "studies.validate": ("validate",),
    "postprocess.exports.export": ("export",),
    "postprocess.pictures.plot": ("plot",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
