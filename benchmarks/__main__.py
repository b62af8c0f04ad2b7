"""Runs the benchmarks, and prints their tables as Markdown."""

import argparse
import importlib
import os
from pathlib import Path

SECTIONS = ("passes", "nist", "cutest", "pinn", "training", "linear", "overhead", "costs", "ranks")


def plot(ratios: list, path: Path) -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(8.5, 1 + 0.27 * len(ratios)), layout="constrained")
    labels, values = zip(*reversed(ratios), strict=True)
    colours = ["tab:blue" if value <= 1 else "tab:red" for value in values]
    axes.barh(labels, [value - 1 for value in values], left=1, color=colours)
    axes.axvline(1, color="black")
    axes.set(xscale="log", xlabel="SPIRAL's cost over the peer's (left of 1 is a win)")
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(prog="benchmarks", description=__doc__)
    parser.add_argument(
        "sections",
        nargs="*",
        default=SECTIONS,
        help=f"of {', '.join(SECTIONS)} (the default: all these); or paper",
    )
    parser.add_argument("--data", type=Path, required=True, help="see docs/benchmarks.md")
    parser.add_argument("--threads", type=int, default=os.cpu_count(), help="for every contender")
    parser.add_argument("--output", type=Path, default=Path(), help="the folder for plots")
    options = parser.parse_args()
    if unknown := set(options.sections) - {*SECTIONS, "paper"}:
        parser.error(f"no such section: {', '.join(unknown)}")
    if not options.data.is_dir():
        parser.error(f"--data: {options.data} is not a folder")
    # Before any numerical library is imported. Idle threads that spin would slow the next solver.
    for name in ("OMP", "MKL", "OPENBLAS", "NUMBA"):
        os.environ[f"{name}_NUM_THREADS"] = str(options.threads)
    os.environ["OPENBLAS_THREAD_TIMEOUT"] = "16"
    options.output.mkdir(parents=True, exist_ok=True)
    ratios = []
    for section in options.sections:
        module = importlib.import_module(f"benchmarks.{section}")
        if section == "paper":
            module.run(options.data, options.output)
        else:
            ratios += module.run(options.data)
    if ratios:
        plot(ratios, options.output / "speed.png")


if __name__ == "__main__":
    main()
