"""The [coefficient] table."""

from collections.abc import Callable, Mapping

import numpy as np

from hsfem_mpi import limits
from hsfem_mpi.arrays import Floats
from hsfem_mpi.config.functions.read import function_rows, holds_rows, read_function
from hsfem_mpi.config.inputs.conditioning import Setting
from hsfem_mpi.config.inputs.parameters import Declared, place_parameters
from hsfem_mpi.config.inputs.random_field import with_fields
from hsfem_mpi.config.keys import Keys, is_list
from hsfem_mpi.fem.elements import Quadrature
from hsfem_mpi.mesh.mesh import Mesh
from hsfem_mpi.parallel.machine import require_memory
from hsfem_mpi.stochastic.coefficient import Coefficient
from hsfem_mpi.stochastic.distributions import Distributions
from hsfem_mpi.stochastic.inputs import MODES, Input, Inputs
from hsfem_mpi.stochastic.karhunen_loeve import TooManyModesError

COEFFICIENT_KEYS = (
    *("transform", "mean", "modes", "count", "law", "range"),
    *("field", "realisations", "anisotropy", "factor"),
)


def read_distributions(keys: Keys, count: int) -> Distributions:
    """`law` and `range`: one for all variables, or a list with an entry for each."""

    def one(table: Keys, key: str, ranged: Keys) -> tuple[bool, float, float]:
        if isinstance(table.data.get(key), Mapping):
            inner = table.table(key, ("law", "range"))
            return one(inner, "law", inner)
        if table.choice(key, ("normal", "uniform"), "normal") == "normal":
            if ranged is table:
                table.refuse(["range"], "for a normal law")
            return True, 0, 1
        low, high = ranged.numbers("range", (2,), default=[-0.5, 0.5])
        if not low < high:
            raise ranged.error("range", "must be [low, high]")
        return False, (low + high) / 2, (high - low) / 2

    if is_list(keys.data.get("law")):
        listed = keys.items("law")
        if len(listed.data) != count:
            raise keys.error("law", f"lists {len(listed.data)} laws for {count} variables")
        rows = [one(listed, place, keys) for place in listed.data]
    else:
        rows = [one(keys, "law", keys)] * count
    normal, centre, scale = np.array(rows, dtype=float).reshape(-1, 3).T.copy()
    return Distributions(normal > 0, centre, scale)


def read_coefficient(
    keys: Keys,
    mesh: Mesh,
    memory: float,
    user_of_modes: Callable[[int], str | None],
    declared: Declared,
) -> tuple[Coefficient, Inputs]:
    """`user_of_modes` names what, if anything, needs a field's variables from this one on."""
    exponential = keys.choice("transform", ("exp", "identity"), "exp") == "exp"
    rule = Quadrature(mesh, centroid=True)
    mean = read_mean(keys, rule, 0 if exponential else 1)
    modes = _modes(keys, rule, memory)
    inputs = Inputs((Input(MODES, slice(0, len(modes)), read_distributions(keys, len(modes))),))
    parameters = place_parameters(keys, mesh, declared, len(modes))
    if parameters and parameters.items:
        modes = np.pad(modes, ((0, len(declared.names)), (0, 0)))
        inputs = inputs.followed_by(*parameters.items)
    coefficient = Coefficient(exponential, mean, modes, (), parameters)
    if "field" in keys:
        setting = Setting(keys, mesh, coefficient, memory)
        return with_fields(setting, inputs, user_of_modes(len(modes)))
    return coefficient, inputs


def read_points(keys: Keys, key: str, coefficient: Coefficient) -> Floats:
    """Rows of omega. Without keys, a whole field's entries go with its Karhunen–Loève modes."""
    width, whole, first = coefficient.width, coefficient.whole_field, coefficient.mode_count
    if not whole:
        return np.atleast_2d(keys.numbers(key, (-1, width), (width,)))
    points = np.atleast_2d(keys.numbers(key, (-1, -1), (-1,)))
    terms = coefficient.whole_terms
    rows = f"must be rows like those of the model's /samples/points, with {width} numbers"
    if points.shape[1] == width and all(t.whole.is_keyed(points[:, t.entries]) for t in terms):
        return points
    if len(terms) > 1 or terms[0].field.conditioning:
        raise keys.error(key, f"{rows}, among which is a key for each whole field")
    if any(whole.is_keyed(point[None, first:]) for point in points):
        raise keys.error(key, "only some rows end in a key of the field; ask for them apart")
    try:
        full = first + len(whole.expansion)
    except TooManyModesError:
        raise keys.error(key, f"{rows}, of which the last is the field's key") from None
    if points.shape[1] not in (width, full):
        raise keys.error(key, f"{rows}, or have {full}: one for each mode")
    return np.pad(points[:, :full], ((0, 0), (0, max(0, full - points.shape[1]))))


def read_mean(keys: Keys, rule: Quadrature, default: float) -> Floats:
    if "mean" not in keys:
        return np.full(rule.shape[0], float(keys.get("mean", default)))
    return read_function(keys, "mean", rule.mesh)(rule)[:, 0].copy()


def _modes(keys: Keys, rule: Quadrature, memory: float) -> Floats:
    given = keys.get("modes", None)
    if given is None:
        keys.refuse(("count", "law", "range"), "without modes")
        return np.zeros((0, rule.shape[0]))
    rows = function_rows(keys, "modes", rule.mesh) if holds_rows(given) else None
    given = list(rows.data) if rows else given
    listed = is_list(given) or isinstance(given, np.ndarray)
    if listed and keys.integer("count", None) != len(given):
        keys.refuse(["count"], "with a list of modes")
    count = len(given) if listed else keys.integer("count", low=0, high=limits.VARIABLES)
    if count > limits.VARIABLES:
        raise keys.error("modes", f"there are more than {limits.VARIABLES:,}")
    with keys.blame("modes"):
        require_memory(16.0 * count * rule.shape[0], memory, "this", "use fewer modes or cells")
    items = rows or (keys.items("modes") if listed else keys)
    family = None if listed else read_function(keys, "modes", rule.mesh, ("k",))
    modes = np.empty((count, rule.shape[0]))
    for k, mode in enumerate(modes, 1):
        values = family(rule, float(k)) if family else read_function(items, str(k), rule.mesh)(rule)
        mode[:] = values[:, 0]
    return modes
