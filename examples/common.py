"""The command line and the figure that all examples share."""

import argparse
import sys
from pathlib import Path

import matplotlib.pyplot as plt


def options(description: str) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a smaller run, to see that it works")
    parser.add_argument(
        "--output", type=Path, default=f"{Path(sys.argv[0]).stem}.png", help="the plot"
    )
    return parser.parse_args()


def panels(count: int) -> list[plt.Axes]:
    return list(
        plt.subplots(1, count, figsize=(min(4.5 * count, 13), 3.6), layout="constrained")[1]
    )


def plot_convergence(axes: plt.Axes, history: list, label: str | None = None) -> None:
    axes.semilogy(
        [record.passes for record in history],
        [record.residual for record in history],
        ".-",
        label=label,
    )
    axes.set(xlabel="passes over the data", ylabel="relative residual", title="Convergence")
    if label:
        axes.legend()


def save(path: Path) -> None:
    plt.savefig(path, dpi=130)
    print(f"Saved {path}")
