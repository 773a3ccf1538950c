"""The expression g(u) whose mean `hsfem correct` estimates, such as "u(0.5, 0.5)^2"."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.config.functions.read import checked_values, formula_function
from hsfem_mpi.errors import InputError, quoted, suggestion
from hsfem_mpi.fem.extremes import AnyQuantity, Extreme
from hsfem_mpi.fem.functionals import Functional, integral, point_value
from hsfem_mpi.fem.system import System
from hsfem_mpi.io.formula import Formula
from hsfem_mpi.mesh.locate import point_text


class Goal:
    """A formula in quantities, point values and integrals, or a Python function of u.

    `quantities` lists the model's own quantities, and then any others that the formula reads.
    """

    def __init__(
        self,
        system: System,
        declared: Sequence[AnyQuantity],
        given: str | Callable[[Floats], float] | None,
    ) -> None:
        self._system, self._space, self.quantities = system, system.space, list(declared)
        self._names = {q.name: place for place, q in enumerate(self.quantities)}
        self._function = given if callable(given) else None
        self._formula: Any = None
        if given is None and len(self.quantities) != 1:
            middle = point_text(self._space.mesh.points.mean(axis=0).round(6))
            named = f", or a quantity: {suggestion('', self._names)}" if self._names else ""
            raise InputError(f"say what to correct, such as -g 'u{middle}^2'{named}")
        self.text = "function" if self._function else str(given or self.quantities[0].name)
        if self.text in self._names and not self._function:
            self._names["q"], self._formula = self._names[self.text], Formula("q", ["q"])
        elif not self._function:
            try:
                calls = {"u": self._point, "integral": self._integral}
                self._formula = Formula(self.text, list(self._names), calls)
            except InputError as error:
                raise InputError(f"g: {error}") from None
        names = self._formula.names if self._formula else ()
        has_extreme = any(isinstance(self.quantities[self._names[n]], Extreme) for n in names)
        self.needs_field = (
            bool(self._function) or has_extreme or len(self.quantities) > len(declared)
        )

    def _named(self, new: Functional) -> str:
        """Return a variable that stands for a functional, and add the functional if it is new."""
        same = [place for place, known in enumerate(self.quantities) if _are_same(known, new)]
        place = same[0] if same else len(self.quantities)
        if not same:
            self.quantities.append(new)
        self._names[f"/{place}"] = place
        return f"/{place}"

    def _point(self, arguments: list[str]) -> str:
        mesh = self._space.mesh
        point = np.array([float(Formula(text, ())({})) for text in arguments])
        if len(point) != mesh.dimension or not np.isfinite(point).all():
            raise InputError(f"u takes the {mesh.dimension} coordinates of a point")
        return self._named(point_value("u", self._system.operator, self._system.boundary, point))

    def _integral(self, arguments: list[str]) -> str:
        if len(arguments) != 1:
            raise InputError("integral takes one formula, the weight of u")
        rule = self._space.quadrature
        weight = checked_values(formula_function(arguments[0], rule.mesh)(rule), rule)
        return self._named(
            integral("integral", self._system.operator, self._system.boundary, weight)
        )

    def __call__(self, quantities: Floats, u: Floats | None, lifted: Floats) -> Floats:
        """Evaluate g on s samples, from their quantities (s x Q) and any solutions (s x n)."""
        if self._function and u is not None:
            fields = self._system.nodal(u, lifted)
            values = np.array([float(self._function(field)) for field in fields])
        else:
            used = {name: quantities[:, self._names[name]] for name in self._formula.names}
            values = self._formula(used) * np.ones(len(quantities))
        if not np.isfinite(values).all():
            raise InputError(f"g: {quoted(self.text)} is not finite at some sample")
        return values


def _are_same(known: AnyQuantity, new: Functional) -> bool:
    return (
        isinstance(known, Functional)
        and not known.load_weights.any()
        and np.array_equal(known.weights.constant, new.weights.constant)
        and np.array_equal(known.offset.constant, new.offset.constant)
    )
