"""The picture in docs/performance.md."""

from pathlib import Path

COLOURS = {"wire": "#c9ced6", "fetch": "#8f9bab", "nbart": "#0b6e4f", "replicate": "#4a5568"}


def plot(seconds: dict[str, dict[str, float]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 3.4), dpi=110, layout="constrained")
    axes = figure.subplots()
    for k, (name, colour) in enumerate(COLOURS.items()):
        places = [group + (k - 1.5) * 0.21 for group in range(len(seconds))]
        bars = axes.bar(
            places, [times[name] for times in seconds.values()], 0.2, label=name, color=colour
        )
        axes.bar_label(bars, fmt="%.1f", fontsize=9)
    axes.set_xticks(range(len(seconds)), list(seconds))
    axes.set_ylabel("seconds (lower is better)")
    axes.set_title("480 MiB to 3 consumers, on loopback", loc="left")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, ncols=4, loc="upper left")
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path)
