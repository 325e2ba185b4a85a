"""Where the examples put their figures."""

from pathlib import Path


def save(figure, name):
    """Write `figures/<name>.png` under the current folder, and say so."""
    path = Path("figures", f"{name}.png")
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=130, bbox_inches="tight")
    print(f"Figure: {path}")
