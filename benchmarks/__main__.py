"""Runs the benchmarks, prints their tables, and writes them into docs/benchmarks.md."""

import argparse
import importlib
import json
import os
from pathlib import Path

from .report import MissingError, with_tables

DOCS = Path(__file__).parents[1] / "docs"
SECTIONS = (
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
)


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
    parser.add_argument("--data", type=Path, default=Path("data"), help="see docs/benchmarks.md")
    parser.add_argument("--threads", type=int, default=os.cpu_count(), help="for every contender")
    parser.add_argument("--output", type=Path, default=DOCS, help="the folder for plots")
    options = parser.parse_args()
    if unknown := set(options.sections) - {*SECTIONS, "paper"}:
        parser.error(f"no such section: {', '.join(unknown)}")
    # Before any numerical library is imported. Idle threads that spin would slow the next solver.
    for name in ("OMP", "MKL", "OPENBLAS", "NUMBA"):
        os.environ[f"{name}_NUM_THREADS"] = str(options.threads)
    os.environ["OPENBLAS_THREAD_TIMEOUT"] = "16"
    options.output.mkdir(parents=True, exist_ok=True)
    page, store, skipped = DOCS / "benchmarks.md", Path(__file__).with_name("ratios.json"), []
    ratios = json.loads(store.read_text())  # of each section's last run, for the figure
    for section in options.sections:
        module = importlib.import_module(f"benchmarks.{section}")
        try:
            if section == "paper":
                module.run(options.data, options.output)
            else:
                ratios[section] = [
                    (label, float(f"{x:.3g}")) for label, x in module.run(options.data)
                ]
        except MissingError as missing:
            skipped.append(f"Skipped {section}, which needs {missing}")
            continue
        page.write_text(with_tables(page.read_text("utf-8")), "utf-8")
        store.write_text(json.dumps(ratios, indent=1) + "\n")
        plot(
            [ratio for name in SECTIONS for ratio in ratios.get(name, ())],
            options.output / "speed.png",
        )
    print("", *skipped, sep="\n")


if __name__ == "__main__":
    main()
