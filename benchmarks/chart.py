"""The README's chart of the ratios."""

LABELS = {
    "systems": "Likelihood of 4,096 different systems",
    "systems-grad": "... its gradient in Q and R",
    "systems-smooth": "... their smoother",
    "runs": "Likelihood of one model on 4,096 series",
    "long": "One series of 100,000 steps",
    "monte-carlo": "Monte Carlo study of 4,096 runs",
    "fits": "1,000 fits of a local level",
    "sarima-fits": "1,000 fits of the airline model",
    "ekf": "4,096 extended filters",
    "ins": "A car's 15-state inertial filter",
    "ins-batch": "... 32 tunings of it",
    "ins-c": "... exported as C",
    "imm": "4,096 multiple model filters",
    "particles": "10,000 particles",
    "dare": "4,096 Riccati equations",
    "live": "One step from a Python loop",
    "nile-cold": "One small fit in a new process",
}


def draw(ratios: dict[str, tuple[float, str]], path: str) -> None:
    """`ratios` has, for each workload, the ratio and the name of the fastest peer."""
    from matplotlib.figure import Figure

    shown = {label: ratios[name] for name, label in LABELS.items() if name in ratios}
    figure = Figure((8, 0.9 + 0.3 * len(shown)), layout="constrained")
    ax = figure.subplots()
    for label, (ratio, peer) in shown.items():
        ax.barh(label, ratio - 1, 0.65, left=1, color="C0" if ratio > 1 else "C3")
        text = f"{ratio:,.0f}" if ratio >= 10 else f"{ratio:.1f}"
        ax.annotate(
            f"{text}x {peer}",
            (max(ratio, 1), label),
            (4, 0),
            textcoords="offset points",
            va="center",
        )
    ax.axvline(1, color="0.3", linewidth=0.8)
    ax.set(
        xscale="log", xlim=(0.4, 5e4), xlabel="speed over the fastest peer measured (CPU, float64)"
    )
    ax.set_xticks([1, 10, 100, 1000, 10_000], ["1", "10", "100", "1,000", "10,000"])
    ax.tick_params(which="both", left=False)
    ax.spines[["top", "right", "left"]].set_visible(False)
    ax.invert_yaxis()
    figure.savefig(path, dpi=110)
