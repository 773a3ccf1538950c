"""The results as Markdown tables, beside the published ones."""

from collections.abc import Iterable, Iterator, Sequence

from published import CORRECTION, PLAIN_SAMPLING, ROWS, SLOPE
from rows import MODES
from study import Data

_ERROR_HEADS = ("k", "largest k", "E", "E_KL")


def markdown(parts: dict[str, Data]) -> str:
    blocks = ["# Hou and Liu's examples"]
    if quick := [name for name, part in parts.items() if part["quick"]]:
        blocks.append(f"In quick mode, and so not comparable with the paper: {', '.join(quick)}.")
    if rows := {name: parts[name] for name in ROWS if name in parts}:
        blocks += ["## Errors", _rows(rows)]
    for name, title, table in (
        ("spectrum", "Terms of T_i against m", _spectrum),
        ("convergence", "E and k against ε", _convergence),
        ("finders", "Range finders", _finders),
        ("correction", "Monte Carlo correction", _correction),
        ("printed", "The problems as printed", _printed),
        ("cost", "Seconds against forcings", _cost),
    ):
        if name in parts:
            blocks += [f"## {title}", table(parts[name])]
    if notes := list(_notes(parts, ())):
        blocks += ["## Warnings and refusals", "\n".join(notes)]
    return "\n\n".join(blocks) + "\n"


def _table(heads: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    lines = (heads, ["---"] * len(heads), *rows)
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def _short(value: float, digits: int = 2) -> str:
    return f"{value:.{digits}e}".replace("e-0", "e-").replace("e+0", "e")


def _errors(found: Data) -> list[object]:
    if "refusal" in found:
        return ["", "", "refused", ""]
    errors = (_short(found[key]) for key in ("error", "kl_error"))
    return [f"{found['k_mean']:.1f}", found["k_max"] or "", *errors]


def _rows(parts: dict[str, Data]) -> str:
    lines = []
    for name, part in parts.items():
        lines.append([f"`{name}`", "published", *_errors(vars(ROWS[name])), ""])
        for mode, found in part["modes"].items():
            lines.append(
                ["", MODES[mode], *_errors(found), f"{found['error'] / ROWS[name].error:.2g}"]
            )
    return _table(["example", "run", *_ERROR_HEADS, "E / published E"], lines)


def _spectrum(part: Data) -> str:
    lines = [["amplitude 1", *part["k"]], ["amplitude 20/m", *part["k_normalised"]]]
    return _table(["m", *part["m"]], lines)


def _convergence(part: Data) -> str:
    def averages(key: str) -> list[float]:
        return [sum(draws) / len(draws) for draws in zip(*part[key], strict=True)]

    lines = [
        ["k", *(f"{k:.1f}" for k in averages("sizes"))],
        ["E", *map(_short, averages("errors"))],
    ]
    table = _table(["ε", *map(_short, part["epsilon"])], lines)
    return f"{table}\n\nThe fitted slope is {part['slope']:.2f}; the published one is {SLOPE}."


def _finders(part: Data) -> str:
    lines = ([f"`{name}`", f["probes"], *_errors(f)] for name, f in part["finders"].items())
    return _table(["finder", "final K", *_ERROR_HEADS], lines)


def _correction(part: Data) -> str:
    def line(name: str, found: Data, exact: float) -> list[object]:
        start = ["", ""]
        if found.get("k_mean"):
            start = [f"{found['k_mean']:.1f}", _short(found["uncorrected"], 3)]
        interval = " to ".join(_short(end, 3) for end in found["interval"])
        return [name, *start, interval, _short(exact, 3), _short(found["spread"])]

    modes, exact = part["modes"], part["exact"]
    return _table(
        ["run", "k", "𝔼[g(u_h)]", "95% interval from 100 solves", "𝔼[g(u)]", "σ of one draw"],
        [
            line("published", CORRECTION, CORRECTION["exact"]),
            *(line(name, modes[mode], exact) for mode, name in MODES.items()),
            line("plain sampling, published", PLAIN_SAMPLING, CORRECTION["exact"]),
            line("plain sampling", modes["plain"], exact),
        ],
    )


def _printed(part: Data) -> str:
    sampled, built = [], []
    for name, problem in part["problems"].items():
        for key, label in (("samples", "its own"), ("other_samples", "another set")):
            found = problem[key]
            numbers = ["refused", ""]
            if "refusal" not in found:
                numbers = [f"{found['peak_std']:.3g}", found["negative_variances"]]
            sampled.append([f"`{name}-printed`", label, *numbers])
        for mode, found in problem["modes"].items():
            estimate = _short(found["estimate"]) if "estimate" in found else ""
            built.append([f"`{name}-printed`", MODES[mode], *_errors(found), estimate])
    return (
        _table(["example", "samples", "peak SD", "nodes with a negative variance"], sampled)
        + "\n\n"
        + _table(["example", "run", *_ERROR_HEADS, "estimate of E"], built)
    )


def _cost(part: Data) -> str:
    direct = [f"{seconds:.2f}" for seconds in part["direct"]]
    lines = [
        ["solve", *(f"{seconds:.2f}" for seconds in part["online"])],
        ["direct, in a batch", *direct, *[""] * (len(part["queries"]) - len(direct))],
    ]
    table = _table(["forcings", *part["queries"]], lines)
    return f"{table}\n\nThe build takes {part['build']:.2f} s. Ranks: {part['ranks']}."


def _notes(data: Data, place: tuple[str, ...]) -> Iterator[str]:
    for key, value in data.items():
        if key == "refusal":
            yield f"- {', '.join(place)}: refused: {value}"
        elif key == "warnings":
            for note in value:
                # A solve repeats the warning of its build.
                if not note.startswith("when this model was built"):
                    yield f"- {', '.join(place)}: {note}"
        elif isinstance(value, dict):
            grouping = key in ("modes", "problems") or (key,) == place
            yield from _notes(value, place if grouping else (*place, key))
