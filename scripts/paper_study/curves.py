"""The figures of the spectrum, the convergence and the cost."""

import numpy as np
from matplotlib.figure import Figure
from published import SLOPE, TRUNCATION
from study import Data


def spectrum(figure: Figure, part: Data) -> None:
    decay, growth = figure.subplots(1, 2)
    values = part["singular_values"]
    decay.semilogy(np.arange(1, len(values) + 1), values, ".-", label="m = 20")
    decay.axhline(TRUNCATION, color="0.4", linestyle=":", label=f"truncation at {TRUNCATION:g}")
    decay.set(xlabel="index", ylabel="singular value")
    growth.plot(part["m"], part["k"], "o-", label="modes of amplitude 1")
    growth.plot(part["m"], part["k_normalised"], "s-", label="modes of amplitude 20/m")
    growth.set(xlabel="random variables m", ylabel="terms $k_i$ to reach the truncation")
    growth.set(xticks=part["m"], ylim=(0, None))
    decay.legend()
    growth.legend()


def convergence(figure: Figure, part: Data) -> None:
    error, size = figure.subplots(1, 2)
    epsilon, errors, sizes = (np.array(part[key]) for key in ("epsilon", "errors", "sizes"))
    fit = part["constant"] * epsilon ** part["slope"]
    middle = np.exp(np.log(epsilon).mean())
    theirs = fit * (epsilon / middle) ** (SLOPE - part["slope"])
    for axes, values in ((error, errors), (size, sizes)):
        axes.plot(np.tile(epsilon, len(values)), values.ravel(), ".", color="0.6", label="one draw")
        axes.plot(epsilon, values.mean(axis=0), "o", label="average")
        axes.set(xscale="log", xlabel="ε")
        axes.set_xticks(epsilon, [f"{value:.2g}" for value in epsilon])
        axes.set_xticks([], minor=True)
    error.plot(epsilon, fit, color="C0", label=f"fit, slope {part['slope']:.2f}")
    error.plot(epsilon, theirs, "--", color="C1", label=f"the paper's slope, {SLOPE}")
    error.set(yscale="log", ylabel="relative error E")
    size.set(ylabel="average k")
    error.legend()
    size.legend()


def cost(figure: Figure, part: Data) -> None:
    axes, queries, batch = figure.subplots(), np.array(part["queries"]), part["direct"]
    known = len(batch)
    axes.loglog(queries, batch[0] * queries, "--", color="C3", label="direct, one at a time")
    axes.loglog(queries[:1], batch[:1], "o", color="C3")
    axes.loglog(queries[:known], batch, "o-", color="C1", label="direct, in a batch")
    beyond = queries[known - 1 :]
    axes.loglog(beyond, batch[-1] * beyond / beyond[0], "--", color="C1")
    axes.loglog(queries, part["build"] + np.array(part["online"]), "o-", label="build + solve")
    axes.loglog(queries, part["online"], "o-", color="C2", label="solve alone")
    ranks = "1 rank" if part["ranks"] == 1 else f"{part['ranks']} ranks"
    axes.set(xlabel="forcings", ylabel=f"wall time on {ranks} (s)")
    axes.grid(alpha=0.3)
    axes.legend(title="dashed: scaled from the last dot")
