"""Runs the benchmarks, prints their tables, and writes them into docs/benchmarks.md."""

import argparse
import importlib
import json
import os
from pathlib import Path

from .report import SKIPPED, MissingError, with_tables

DOCS = Path(__file__).parents[1] / "docs"
SECTIONS = (
    "networks",
    "sparse",
    "passes",
    "nist",
    "cutest",
    "pinn",
    "training",
    "large",
    "faceless",
    "linear",
    "overhead",
    "costs",
    "ranks",
    "paper",
)


def plot(ratios: list, path: Path) -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(8.5, 1 + 0.27 * len(ratios)), layout="constrained")
    for label, value, kind in reversed(ratios):
        colour = "tab:gray" if kind == "tie" else "tab:blue" if value <= 1 else "tab:red"
        bound = {"hatch": "///", "edgecolor": "white"} if kind in ("<", ">", "<>") else {}
        axes.barh(label, value - 1, left=1, color=colour, **bound)
    axes.margins(y=0.01)
    axes.axvline(1, color="black")
    axes.set(xscale="log", xlabel="SPIRAL's cost over the peer's")
    axes.set_title("Blue wins, red loses, grey ties. A hatched bar is a bound.", size=10)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(prog="benchmarks", description=__doc__)
    parser.add_argument(
        "sections",
        nargs="*",
        default=SECTIONS,
        help=f"of {', '.join(SECTIONS)}; by default all",
    )
    parser.add_argument("--data", type=Path, default=Path("data"), help="see docs/benchmarks.md")
    parser.add_argument("--threads", type=int, default=os.cpu_count(), help="for every contender")
    parser.add_argument("--output", type=Path, default=DOCS, help="the folder for plots")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"no such section: {', '.join(unknown)}")
    # Before any numerical library is imported. Idle threads that spin would slow the next solver.
    for name in ("OMP", "MKL", "OPENBLAS", "NUMBA"):
        os.environ[f"{name}_NUM_THREADS"] = str(options.threads)
    os.environ["OPENBLAS_THREAD_TIMEOUT"] = "16"
    options.output.mkdir(parents=True, exist_ok=True)
    page, store = DOCS / "benchmarks.md", Path(__file__).with_name("ratios.json")
    ratios = json.loads(store.read_text())  # of each section's last run, for the figure
    for section in options.sections:
        module = importlib.import_module(f"benchmarks.{section}")
        try:
            if section in ("paper", "sparse"):
                module.run(options.data, options.output)
            else:
                found = module.run(options.data)
                ratios[section] = [(label, float(f"{x:.3g}"), kind) for label, x, kind in found]
        except MissingError as missing:
            SKIPPED[f"{missing} All of {section} was left as it stood."] = None
            continue
        page.write_text(with_tables(page.read_text("utf-8")), "utf-8")
        store.write_text(json.dumps(ratios, indent=1) + "\n")
        plot(
            [ratio for name in SECTIONS for ratio in ratios.get(name, ())],
            options.output / "speed.png",
        )
    for missing in SKIPPED:
        print(f"Skipped for want of {missing}")


if __name__ == "__main__":
    main()
