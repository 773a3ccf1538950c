"""The g of a correction: a formula in quantities, point values and integrals, or a function."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.errors import InputError, quoted, suggestion
from hsfem_mpi.inputs.formula import Formula
from hsfem_mpi.problem.fields import finite, formula_field
from hsfem_mpi.problem.problem import Equation
from hsfem_mpi.problem.quantities import Functional, functional
from hsfem_mpi.space.locate import interpolation, point_text


class Goal:
    """`equation` has the quantities that g reads: the model's own, then any that g adds."""

    def __init__(self, equation: Equation, given: str | Callable[[Floats], float] | None) -> None:
        self._space, self._quantities = equation.space, list(equation.quantities)
        self._names = {q.name: place for place, q in enumerate(self._quantities)}
        self._function = given if callable(given) else None
        self._formula: Any = None
        if given is None and len(self._quantities) != 1:
            middle = point_text(self._space.mesh.points.mean(axis=0).round(6))
            named = f", or a quantity: {suggestion('', self._names)}" if self._names else ""
            raise InputError(f"say what to correct, such as -g 'u{middle}^2'{named}")
        self.text = "function" if self._function else str(given or self._quantities[0].name)
        if self.text in self._names and not self._function:
            self._names["q"], self._formula = self._names[self.text], Formula("q", ["q"])
        elif not self._function:
            try:
                calls = {"u": self._point, "integral": self._integral}
                self._formula = Formula(self.text, list(self._names), calls)
            except InputError as error:
                raise InputError(f"g: {error}") from None
        self.equation = replace(equation, quantities=self._quantities)
        self.needs_field = bool(self._function) or len(self._quantities) > len(equation.quantities)

    def _named(self, new: Functional) -> str:
        """A variable for this functional, which is the model's own quantity if that is the same."""
        for place, known in enumerate([*self._quantities, new]):
            pairs = (known.weights, new.weights), (known.offset, new.offset)
            if not known.direct.any() and all(
                np.array_equal(a.constant, b.constant) for a, b in pairs
            ):
                self._quantities[len(self._quantities) :] = [new] * (place == len(self._quantities))
                self._names[f"/{place}"] = place
                break
        return f"/{place}"

    def _point(self, arguments: list[str]) -> str:
        mesh = self._space.mesh
        point = np.array([float(Formula(text, ())({})) for text in arguments])
        if len(point) != mesh.dimension or not np.isfinite(point).all():
            raise InputError(f"u takes the {mesh.dimension} coordinates of a point")
        weights = interpolation(mesh, point[None]).toarray()[0]
        return self._named(functional("u", self._space, weights, is_point=True))

    def _integral(self, arguments: list[str]) -> str:
        if len(arguments) != 1:
            raise InputError("integral takes one formula, the weight of u")
        rule = self._space.quadrature
        weights = rule.load(finite(formula_field(arguments[0], rule.mesh)(rule), rule))
        return self._named(functional("integral", self._space, weights))

    def __call__(self, quantities: Floats, u: Floats | None) -> Floats:
        """From s x Q values, and for a Python function u on the free nodes (s x n), to s values."""
        if self._function and u is not None:
            fields = np.tile(self._space.fixed_values, (len(u), 1))
            fields[:, self._space.free] = u
            values = np.array([float(self._function(field)) for field in fields])
        else:
            used = {name: quantities[:, self._names[name]] for name in self._formula.names}
            values = self._formula(used) * np.ones(len(quantities))
        if not np.isfinite(values).all():
            raise InputError(f"g: {quoted(self.text)} is not finite at some sample")
        return values
