"""Build one model, answer forcings that it has never seen, and check each by plain sampling.

scripts/demo runs this on 2 ranks. It writes the model and a picture into out/demo/.
"""

import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

import hsfem_mpi as hs

PROBLEM = Path(hs.__file__).parent / "examples" / "demo.toml"
OUT = Path("out/demo")
FORCINGS, ALONE = 200, 3

T = TypeVar("T")


def random_forcing(rng: np.random.Generator) -> str:
    """A formula for two sources and a sink: smooth patches of random place, width and strength."""
    patches = []
    for sign in "++-":
        x, y = rng.uniform(0.15, 0.85, 2)
        width, strength = rng.uniform(0.15, 0.25), rng.uniform(50, 100)
        patches.append(f"{sign}{strength:.0f} * exp(-((x-{x:.2f})^2+(y-{y:.2f})^2)/{width:.2f}^2)")
    return " ".join(patches)


def timed(action: Callable[[], T]) -> tuple[T, float]:
    """The result of an action, and the seconds that it took."""
    start = time.perf_counter()
    return action(), time.perf_counter() - start


def ready_model(problem: hs.Problem) -> hs.Model:
    """Build the model. Its first answer factors a matrix, which all later answers reuse."""
    model = hs.build(problem, OUT / "model.h5")
    model.solve("uniform")
    return model


def true_errors(found: hs.Result, wanted: hs.Result) -> np.ndarray:
    """For each forcing, the larger of the relative errors of its mean and SD fields."""
    pairs = (found.mean, wanted.mean), (found.std, wanted.std)
    errors = [np.linalg.norm(a - b, axis=1) / np.linalg.norm(b, axis=1) for a, b in pairs]
    return np.max(errors, axis=0)


def draw(result: hs.Result, errors: np.ndarray) -> None:
    """Draw the first forcing's mean and SD, and the errors of all forcings."""
    figure = Figure((12, 3.5), layout="constrained")
    mean, std, scatter = figure.subplots(1, 3, width_ratios=[1.15, 1.15, 1])
    hs.plot(result, ax=[mean, std], limits="full")
    mean.set_title("Mean of u, for forcing 1")
    std.set_title("SD of u, for forcing 1")
    estimates, top = 100 * result.reduction_error, 110 * max(*errors, *result.reduction_error)
    scatter.plot([0, top], [0, top], color="grey", linewidth=1)
    scatter.plot(100 * errors, estimates, ".", alpha=0.6)
    scatter.set(xlim=(0, top), ylim=(0, top), title=f"Errors of all {FORCINGS} forcings")
    scatter.set(xlabel="true error (%)", ylabel="the model's own estimate (%)")
    figure.savefig(OUT / "demo.png", dpi=110)


def main() -> None:
    OUT.mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(0)
    forcings = {f"forcing {n}": random_forcing(rng) for n in range(1, FORCINGS + 1)}
    problem = hs.load_problem(PROBLEM)

    model, build = timed(lambda: ready_model(problem))
    with model:
        samples = model.info["samples"]
        alone = [timed(lambda f=f: model.solve(f))[1] for f in list(forcings.values())[:ALONE]]
        found, batch = timed(lambda: model.solve(forcings))
    wanted, plain = timed(lambda: hs.direct(problem, forcings))
    if MPI.COMM_WORLD.rank:
        return

    errors, estimates = true_errors(found, wanted), found.reduction_error
    rows = [(f"forcing {n + 1}, alone", alone[n], estimates[n], errors[n]) for n in range(ALONE)]
    rows.append(
        (f"{FORCINGS} at once, worst error", batch / FORCINGS, estimates.max(), errors.max())
    )
    print(f"Built the model once, on {samples} samples of a, in {build:.1f} s.\n")
    print(f"{'new forcings':<25}{'time each':>10}{'estimated error':>17}{'true error':>12}")
    for name, seconds, estimate, error in rows:
        print(f"{name:<25}{1e3 * seconds:>7.1f} ms{estimate:>17.2%}{error:>12.2%}")
    each = 1e3 * plain / FORCINGS
    print(f"\nPlain sampling of the batch gives the true errors, and takes {each:.1f} ms each.")
    draw(found, errors)
    print(f"The picture is {OUT / 'demo.png'}.")


if __name__ == "__main__":
    main()
