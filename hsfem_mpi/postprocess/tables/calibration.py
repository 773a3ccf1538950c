"""The printed report of a calibration."""

from hsfem_mpi.calibration.report import Calibration, Summary
from hsfem_mpi.errors import counted
from hsfem_mpi.postprocess.digits import Numeral, resolving
from hsfem_mpi.postprocess.tables.columns import format_table, shortened

_MOST_ROWS, _NAME_WIDTH = 40, 40


def calibration_summary(report: Calibration) -> str:
    fits = report["observations"]
    ranked = sorted(range(len(fits)), key=lambda j: -abs(fits[j]["surprise"]))
    rows = [
        [
            shortened(fit["name"], _NAME_WIDTH),
            resolving(fit["value"], fit["error"]),
            fit["error"],
            *_mean_and_std(fit["prior"]),
            *_mean_and_std(fit["posterior"]),
            resolving(fit["residual"], fit["error"]),
            Numeral(f"{fit['surprise']:z.1f}"),
        ]
        for fit in (fits[j] for j in sorted(ranked[:_MOST_ROWS]))
    ]
    header = ["observation", "measured", "error", "before", "SD", "after", "SD", "residual"]
    parts = [format_table([*header, "surprise"], rows)]
    parts[0] += (
        "\nBefore and after are the means of the prior and of the posterior. The surprise is the "
        "distance,\nin SDs, from what the other observations predict."
    )
    if len(fits) > _MOST_ROWS:
        parts[0] += f"\nThese are the {_MOST_ROWS} most surprising of {len(fits)}; --json has all."
    if parameters := report["parameters"]:
        rows = [
            [change["name"], *_with_interval(change["prior"]), *_with_interval(change["posterior"])]
            for change in parameters
        ]
        header = ["parameter", "before", "SD", "5%", "95%", "after", "SD", "5%", "95%"]
        parts.append(format_table(header, rows))
    state = "have settled" if report["settled"] else "have NOT settled"
    parts.append(
        f"The {report['samples']} chains {state} after {counted(report['moves'], 'move')}, of "
        f"which {report['accepted']:.0%} were accepted.\n"
        f"The mean square of the residuals over their errors is {report['misfit']:.2g}; about 1 is "
        "expected."
    )
    return "\n\n".join(parts)


def _mean_and_std(summary: Summary) -> list[object]:
    return [resolving(summary["mean"], summary["std"]), Numeral(f"{summary['std']:.3g}")]


def _with_interval(summary: Summary) -> list[object]:
    ends = (resolving(end, summary["std"]) for end in summary["interval"])
    return [*_mean_and_std(summary), *ends]
