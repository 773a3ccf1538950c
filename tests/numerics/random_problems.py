"""Whole problems, drawn by seed from combinations of the problem file's features.

Each lies on the unit box and is tiny. Combinations that the manual rules out are not drawn.
"""

from itertools import combinations

import meshio
import numpy as np

import hsfem_mpi as hs

_CELLS = {1: [24], 2: [8, 7], 3: [4, 4, 4]}


class RandomProblem:
    """A problem's `tables`, and `later`: forcings that its build does not see.

    `offered` holds every pair of a feature and an option that was open, and `chosen` those taken.
    """

    def __init__(self, seed, folder):
        self._rng, self._folder = np.random.default_rng(seed), folder
        self.offered, self.chosen = set(), set()
        self._dimension = self._pick("dimension", 1, 2, 2, 3)
        self._in_time = self._pick("time", False, False, True)
        self._parameters, self._changeable = {}, []
        self._has_independent_modes = False
        tables = {"mesh": self._mesh()}
        tables["coefficient"] = self._coefficient()
        tables["samples"] = self._samples()
        tables["equation"] = self._equation()
        tables["boundary"] = self._boundary()
        if self._in_time:
            tables["time"] = self._time()
        tables["forcings"] = {name: self._forcing() for name in ("first", "second")}
        self.later = {name: self._forcing() for name in ("third", "fourth")}
        tables["quantities"] = self._quantities()
        tables["basis"] = self._basis()
        tables["parameters"] = self._parameters
        self.tables = {name: keys for name, keys in tables.items() if keys}

    def _pick(self, feature, *options):
        """One of the options. An option that is given twice is twice as likely."""
        option = options[self._rng.integers(len(options))]
        self.offered |= {(feature, other) for other in options}
        self.chosen.add((feature, option))
        return option

    def _number(self, low, high):
        return round(self._rng.uniform(low, high), 3)

    def _point(self, low=0.1, high=0.9):
        return [self._number(low, high) for _ in range(self._dimension)]

    def _wave(self):
        phase = " + ".join(f"{self._number(1, 5)}*{axis}" for axis in "xyz"[: self._dimension])
        return f"({self._number(0.5, 1.5)} + sin({phase}))"

    def _parameter(self, name, size):
        self._parameters[name] = {
            "lognormal": {"law": "lognormal", "median": size, "sigma": 0.3},
            "normal": {"law": "normal", "mean": size, "std": size / 10},
            "uniform": {"law": "uniform", "range": [size / 2, 2 * size]},
        }[self._pick("parameter", "lognormal", "normal", "uniform")]
        return name

    def _mesh(self):
        box = {"cells": _CELLS[self._dimension]}
        plain = hs.direct({"mesh": box, "coefficient": {}}, 1)
        points, cells = np.array(plain.points), np.array(plain.cells)
        self._cell_count, self._well = len(cells), self._point(0.42, 0.58)
        self._kind = self._pick("mesh", "box", "points", "file")
        if self._kind == "box":
            return box
        # Nodes stay on the sides of the box, and on the plane x = 0.5 between its two regions.
        is_loose = ~np.isin(points, [0, 0.5, 1])
        points += is_loose * self._rng.uniform(-0.15, 0.15, points.shape) / box["cells"]
        if self._kind == "points":
            return {"points": points.tolist(), "simplices": cells.tolist()}
        _write_site(self._folder / "site.msh", points, cells)
        return {"file": str(self._folder / "site.msh")}

    def _coefficient(self):
        self._random = self._pick(
            "coefficient", "modes", "linear modes", "field", "whole field", "realisations"
        )
        size, field = self._number(0.2, 1), {"length": self._number(0.2, 0.6)}
        if self._random == "modes":
            keys = {"modes": [f"{size / 2} * {self._wave()}" for _ in range(6)]}
        elif self._random == "linear modes":
            modes = [f"{size} * {self._wave()}", "x < 0.5"]
            keys = {"transform": "identity", "mean": 2, "modes": modes, "law": "uniform"}
        elif self._random == "realisations":
            shapes = self._rng.normal(size=(8, self._cell_count)) / 4 + 0.2
            np.save(self._folder / "rows.npy", self._rng.normal(0, size, (288, 8)) @ shapes)
            rows = {"file": str(self._folder / "rows.npy"), "at": "cells"}
            keys = {"transform": "exp", "realisations": rows}
        else:
            field["covariance"] = self._pick("covariance", "gaussian", "exponential", "matern")
            cut = {"count": 8} if self._random == "field" else {"keep": 1}
            keys = {"field": field | cut | {"std": size}}
        if self._pick("random factor", False, True):
            name = self._parameter("k", 2)
            by_region = {"regions": {"west": name, "east": 1}}
            keys["factor"] = by_region if self._kind == "file" else name
        if self._dimension > 1:
            anisotropy = self._pick("anisotropy", None, "diagonal", "full")
            diagonal = [self._number(1, 4) for _ in range(self._dimension)]
            if anisotropy == "diagonal":
                keys["anisotropy"] = diagonal
            elif anisotropy == "full":
                keys["anisotropy"] = (np.diag(diagonal) + 0.5).tolist()
        return keys

    def _samples(self):
        if self._random == "realisations":
            return {}
        rules = ["sobol", "mc"] if self._random == "whole field" else ["sobol", "mc", "smolyak"]
        rule = self._pick("rule", *rules)
        if rule == "smolyak":
            return {"rule": rule, "order": 3}
        count = 128 if self._in_time else self._pick("samples", 64, 1024, 1024)
        return {"rule": rule, "count": count, "seed": int(self._rng.integers(100))}

    def _equation(self):
        keys, reaction = {}, self._pick("reaction", None, None, "fixed", "random")
        if reaction:
            rate = self._parameter("leak", 3) if reaction == "random" else 3
            keys = {"reaction": f"{rate} * (x > 0.5)", "ambient": self._number(-0.2, 0.2)}
        self._has_reaction = bool(reaction)
        if self._in_time:
            keys["storage"] = f"{self._number(1, 8)} * (1 + x)"
        return keys

    def _boundary(self):
        """The first part holds the level, so that the problem has a solution."""
        self._parts = {
            "box": ["left", "right", "elsewhere"],
            "points": ["elsewhere"],
            "file": ["left", "right", "river", "elsewhere"],
        }[self._kind]
        if self._dimension == 1 and self._kind != "points":
            self._parts.remove("elsewhere")
        holding = ["value", "robin", "random robin"]
        first, *others = self._parts
        conditions = {first: self._condition(first, self._pick("boundary", *holding))}
        for part in others:
            conditions[part] = self._condition(part, self._pick("boundary", *holding, "flux"))
        self._is_river_fixed = "value" in conditions.get("river", {})
        return conditions

    def _condition(self, part, kind):
        key = "ambient" if "robin" in kind else kind
        forms = ["constant", "formula", "schedule"] if self._in_time else ["constant", "formula"]
        form = self._pick("boundary data", *forms)
        keys = {key: self._number(-0.2, 0.2)}
        if form != "constant":
            keys[key] = f"{self._wave()} / 10" if form == "formula" else self._schedule(0.2)
        if "robin" in kind:
            keys["robin"] = self._parameter(f"bed_{part}", 5) if kind == "random robin" else 5
        varies = self._pick("vary", False, True)
        if varies:
            keys["vary"] = True
        if varies or kind in ("flux", "robin"):
            self._changeable.append((part, key))
        return keys

    def _time(self):
        start = self._pick("start", "zero", "function", "steady")
        initial = {"zero": 0, "function": f"{self._wave()} / 10", "steady": "steady"}[start]
        return {"times": [0.1, 0.45, 1], "initial": initial}

    def _schedule(self, size=1):
        kind = self._pick("schedule", "steps", "ramp", "periodic", "formula")
        if kind == "formula":
            return f"{size} * (1 + sin({self._number(1, 6)}*t))"
        values = [self._number(-size, size) for _ in range(3)]
        keys = {"times": [0, 0.2, 0.3], "values": values}
        return keys | {"steps": {}, "ramp": {"ramp": True}, "periodic": {"period": 0.6}}[kind]

    def _forcing(self):
        kinds = ["formula", "point", "random modes"]
        # The well may lie in a cell beside the river, which must then not have fixed values.
        if self._dimension > 1 and not self._is_river_fixed:
            kinds.append("well with radius")
        if self._random in ("modes", "linear modes"):
            kinds.append("shared variable")
        kind, keys = self._pick("forcing", *kinds), {"formula": self._wave()}
        if kind == "point":
            keys = {"point": self._point(), "rate": self._number(-2, -0.5)}
        elif kind == "well with radius":
            keys = {"point": self._well, "rate": self._number(-2, -0.5), "radius": 0.005}
        elif kind == "random modes":
            keys["modes"], self._has_independent_modes = [self._wave()], True
        elif kind == "shared variable":
            keys |= {"modes": [self._wave()], "variables": [1]}
        if (
            self._in_time
            and "modes" not in keys
            and self._pick("scheduled load", False, True, True)
        ):
            keys["rate" if "rate" in keys else "schedule"] = self._schedule()
        if self._changeable and self._pick("boundary change", False, True):
            part, key = self._changeable[self._rng.integers(len(self._changeable))]
            is_scheduled = self._in_time and self._pick("scheduled change", False, True)
            value = self._schedule(0.3) if is_scheduled else self._number(-0.3, 0.3)
            keys["boundary"] = {part: {key: value}}
        return keys

    def _quantities(self):
        places = ["everywhere", "west", "right"] if self._kind == "file" else ["everywhere"]
        place = places[self._rng.integers(len(places))]
        kinds = {
            "point": {"point": self._point(), "exceeds": [0]},
            "level in the well": {"point": self._well},
            "integral": {"integral": self._wave()},
            "mean": {"mean": place},
        }
        if self._kind != "points":
            kinds["flow"] = {"flow": "river" if self._kind == "file" else "left"}
        if self._kind == "file" and self._has_reaction:
            kinds["leakage"] = {"flow": "east"}
        if not self._has_independent_modes:
            kinds |= {"max": {"max": place}, "min": {"min": place}}
        return {name: kinds[name] for name in [self._pick("quantity", *kinds) for _ in range(3)]}

    def _basis(self):
        goals = ["tolerance", "size"]
        if not self._in_time:
            goals.append("threshold")
            if self._random not in ("whole field", "realisations"):
                goals.append("polynomial")
        goal = self._pick("basis goal", *goals)
        keys = {goal: {"tolerance": 0.01, "size": 4, "threshold": 1e-4, "polynomial": 2}[goal]}
        # With more probes than nodes, the model would be exact for any load.
        if goal != "polynomial":
            keys["probe_count"] = 6 if self._in_time else 11
        if goal != "polynomial" and not self._pick("include", True, False):
            keys["include"] = False
        if not self._pick("adjoints", True, True, False):
            keys["adjoint_gb"] = 0
        return keys


def _write_site(path, points, cells):
    """A Gmsh file with the regions west and east, a river between them, and two named ends."""
    dimension, kinds = points.shape[1], ("vertex", "line", "triangle", "tetra")
    faces = np.array(
        sorted({f for c in cells.tolist() for f in combinations(sorted(c), dimension)})
    )
    is_west = points[cells, 0].mean(axis=1) < 0.5
    groups = {"west": cells[is_west], "east": cells[~is_west]}
    for name, x in ("left", 0), ("river", 0.5), ("right", 1):
        groups[name] = faces[(points[faces, 0] == x).all(axis=1)]
    tags = [np.full(len(members), tag) for tag, members in enumerate(groups.values(), 1)]
    mesh = meshio.Mesh(
        np.pad(points, [(0, 0), (0, 3 - dimension)]),
        [(kinds[members.shape[1] - 1], members) for members in groups.values()],
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
        field_data={name: [tag, groups[name].shape[1] - 1] for tag, name in enumerate(groups, 1)},
    )
    meshio.write(path, mesh, "gmsh22", binary=False)
