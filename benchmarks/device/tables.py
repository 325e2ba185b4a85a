"""The rows of the report as Markdown."""

from benchmarks.words import digits, duration


def _head(*columns: str) -> str:
    columns = ("Call", "States", "Precision", *columns)
    return f"\n| {' | '.join(columns)} |\n|{' --- |' * len(columns)}"


CHECKS = _head("`fused` against `scan`", "Factored form", "First call")
TIMINGS = _head("Members", "`fused`", "`scan`", "Plain JAX", "Other peers", "Ratio", "Limit")


def line(row: dict) -> str:
    if "error" in row or "skipped" in row:
        cells = [f"FAILED: {row['error']}" if "error" in row else f"skipped: {row['skipped']}"]
    else:
        cells = {"machine": _machine, "check": _check, "timing": _timing}[row["task"]](row)
    if row["task"] == "machine":
        return "\n".join(cells)
    cells = [row["kind"], str(row["states"]), row["precision"], *cells]
    return "| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |"


def _machine(row: dict) -> list[str]:
    operations, bandwidth, _ = row["machine"]
    return [
        row["environment"],
        f"Peak: {operations / 1e9:,.0f} GFLOP/s. Bandwidth: {bandwidth / 1e9:,.0f} GB/s.",
        "Times are for one step of one member, or for one fit or equation. The ratio is the "
        "fastest peer's time over that of `fused`.",
    ]


def _check(row: dict) -> list[str]:
    return [
        f"{'ok' if row['agrees'] else 'ANSWERS DIFFER'}, {row['difference']:.0e}",
        "used" if row["fallback"] else "",
        f"{row['first_call']:.1f} s",
    ]


def _timing(row: dict) -> list[str]:
    times, notes = row["times"], row["notes"]

    def cell(name: str) -> str:
        return notes.get(name) or (duration(times[name]) if name in times else "")

    others = [name for name in times | notes if name not in ("fused", "scan", "plain")]
    peers = [times[name] for name in ("plain", *others) if name in times and name not in notes]
    least, cause = row["limit"]
    return [
        f"{row['members']:,}",
        *map(cell, ("fused", "scan", "plain")),
        ", ".join(f"{name} {cell(name)}" for name in others),
        f"**{digits(min(peers) / times['fused'])}x**" if peers else "",
        f"{duration(least)}, {cause}",
    ]
