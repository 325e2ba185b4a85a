"""The table that describes a fit in a terminal."""

from typing import Any

import numpy as np

from jaxkf.learning.uncertainty import Uncertainty

_MOST_ROWS = 60


class Summary(str):
    """Text that shows as itself at a prompt."""

    def __repr__(self) -> str:
        return str(self)


def summarize(fit: Any, found: Uncertainty, member: Any, level: float) -> Summary:
    batch = found.layout.batch
    if member is None and len(found.estimates) > 1:
        return Summary("\n".join(_of_batch(fit, found)))
    index = 0 if member is None else np.arange(len(found.estimates)).reshape(batch)[member]
    if np.ndim(index):
        raise ValueError(f"member must pick one fit of the batch {batch}, but is {member!r}.")
    return Summary("\n".join(_of_member(fit, found, int(index), level)))


def table(rows: list[list[str]]) -> list[str]:
    """Lines with the first and the last column to the left, and the numbers to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for first, *numbers, note in rows[: _MOST_ROWS + 1]:
        cells = (cell.rjust(width) for cell, width in zip(numbers, widths[1:-1], strict=True))
        lines.append("  ".join([first.ljust(widths[0]), *cells, note]).rstrip())
    hidden = len(rows) - len(lines)
    return lines + [f"and {hidden} more"] * (hidden > 0)


def _of_member(fit: Any, found: Uncertainty, index: int, level: float) -> list[str]:
    def own(array: Any) -> Any:
        return np.ravel(array)[index]

    lower, upper = found.intervals(level)
    rows = [["", "estimate", "std. error", f"{100 * level:g}% from", "to", ""]]
    for k in found.layout.listed:
        cells = [f"{a[index, k]:.6g}" for a in (found.estimates, found.errors, lower, upper)]
        note = "at zero" if found.at_boundary[index, k] else ""
        if not found.identified[index, k]:
            cells[1:], note = ["-"] * 3, "not identified"
        rows.append([found.layout.labels[k], *cells, note])
    outcome = "Converged" if own(fit.converged) else "NOT CONVERGED"
    return [
        f"{outcome} after {own(fit.iterations)} iterations: {fit.parameter_count} parameters, "
        f"{own(fit.reading_count)} readings",
        f"Log-likelihood {own(fit.log_likelihood):.6f}   AIC {own(fit.aic):.3f}   "
        f"BIC {own(fit.bic):.3f}",
        "",
        *table(rows),
    ]


def _of_batch(fit: Any, found: Uncertainty) -> list[str]:
    converged = np.ravel(fit.converged)
    head = f"{converged.sum()} of {len(converged)} fits converged"
    if not converged.any():
        return [head]
    rows = [["", "median", "5%", "95%", "median std. error", ""]]
    for k in found.layout.listed:
        numbers = np.quantile(found.estimates[converged, k], [0.5, 0.05, 0.95])
        cells = [f"{x:.6g}" for x in (*numbers, np.median(found.errors[converged, k]))]
        flags = {"at zero": found.at_boundary, "not identified": ~found.identified}
        counts = {words: flag[converged, k].sum() for words, flag in flags.items()}
        note = ", ".join(f"{count} {words}" for words, count in counts.items() if count)
        rows.append([found.layout.labels[k], *cells, note])
    return [f"{head}, with {fit.parameter_count} parameters each", "", *table(rows)]
