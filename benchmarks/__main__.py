"""Runs the benchmarks, prints their tables, and writes them into docs/benchmarks.md."""

import argparse
import importlib
import os
from pathlib import Path

from . import summary
from .report import SKIPPED, MissingError, with_tables

DOCS = Path(__file__).parents[1] / "docs"
PRODUCTS = {
    "solver": "subsets large passes smooth pinn cutest nist convergence faceless networks ranks",
    "constraints": "small large",
    "linear": "fits compilation",
    "spiralw": "validation scripts pretrained no_rate sparse step_costs gpu sharding",
    "paper": "figures",
}
SECTIONS = [f"{product}.{name}" for product, own in PRODUCTS.items() for name in own.split()]
SECTIONS.append("memory")


def main() -> None:
    parser = argparse.ArgumentParser(prog="benchmarks", description=__doc__)
    parser.add_argument(
        "sections",
        nargs="*",
        default=SECTIONS,
        help=f"of {', '.join(SECTIONS)}; or all of a product, such as solver; by default all",
    )
    parser.add_argument("--data", type=Path, default=Path("data"), help="see docs/benchmarks.md")
    parser.add_argument("--threads", type=int, default=os.cpu_count(), help="for every contender")
    parser.add_argument("--output", type=Path, default=DOCS, help="the folder for plots")
    options = parser.parse_args()
    if unknown := set(options.sections) - {*SECTIONS, *PRODUCTS}:
        parser.error(f"no such section: {', '.join(unknown)}")
    # Before any numerical library is imported. Idle threads that spin would slow the next solver.
    for name in ("OMP", "MKL", "OPENBLAS", "NUMBA"):
        os.environ[f"{name}_NUM_THREADS"] = str(options.threads)
    os.environ["OPENBLAS_THREAD_TIMEOUT"] = "16"
    options.output.mkdir(parents=True, exist_ok=True)
    page = DOCS / "benchmarks.md"
    chosen = (s for given in options.sections for s in SECTIONS if given in (s, s.split(".")[0]))
    for section in chosen:
        module = importlib.import_module(f"benchmarks.{section}")
        try:
            if section == "paper.figures":
                module.run(options.data, options.output)
            else:
                summary.store(section, [*module.run(options.data)])
        except MissingError as missing:
            SKIPPED[f"{missing} All of {section} was left as it stood."] = None
            continue
        page.write_text(with_tables(page.read_text("utf-8")), "utf-8")
    summary.summarise()
    page.write_text(with_tables(page.read_text("utf-8")), "utf-8")
    for missing in SKIPPED:
        print(f"Skipped for want of {missing}")


if __name__ == "__main__":
    main()
