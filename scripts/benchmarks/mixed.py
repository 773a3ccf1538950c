"""Seeded families of forcings on the unit box."""

from typing import Any

import numpy as np

KINDS = ("smooth", "bump", "point", "wave")


def forcing(kind: str, dimension: int, rng: np.random.Generator) -> Any:
    axes, centre = "xyz"[:dimension], rng.uniform(0.15, 0.85, dimension)
    if kind == "point":
        return {"point": centre.tolist()}
    if kind == "bump":
        square = " + ".join(f"({a} - {c:.3f})^2" for a, c in zip(axes, centre, strict=True))
        return f"exp(-({square}) / (2*0.08^2))"
    if kind == "wave":
        return "*".join(f"sin({rng.integers(3, 9)}*pi*{a})" for a in axes)
    # A plane, and a wave of up to one period across each axis, all with weights of one size.
    plane = " ".join(f"{rng.normal():+.3f}*{a}" for a in axes)
    phase = " ".join(f"{rng.uniform(-2, 2):+.3f}*pi*{a}" for a in axes)
    return f"{rng.normal():.3f} {plane} {rng.normal():+.3f}*sin({rng.uniform(0, 6):.3f} {phase})"


def family(kind: str, dimension: int, count: int) -> dict[str, Any]:
    rng = np.random.default_rng(KINDS.index(kind))
    return {f"{kind}-{k}": forcing(kind, dimension, rng) for k in range(count)}


def mixed_forcings(dimension: int, count: int) -> dict[str, Any]:
    families = [family(kind, dimension, count // len(KINDS)) for kind in KINDS]
    return {name: value for members in families for name, value in members.items()}
