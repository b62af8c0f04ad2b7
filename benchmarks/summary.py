"""The table of wins, ties and losses, from the ratios of each section's last run."""

import json
from pathlib import Path

from .report import Ratio, heading, row

STORE = Path(__file__).with_name("ratios.json")
NAMED = 3  # of the losses in a row, the worst
# The work, the peer, the section, and what follows the colon in the labels of its ratios.
ROWS = (
    ("`SPIRALW`, to AdamW's last validation loss", "Tuned AdamW", "spiralw.validation", "AdamW"),
    ("`SPIRALW`, a batch of a large transformer", "Fused AdamW", "spiralw.step_costs", "fused"),
    ("`SPIRALW`, a step of a small transformer", "Plain AdamW", "spiralw.step_costs", "plain"),
    ("`SPIRALW`, a step on a sparse embedding", "SparseAdam", "spiralw.step_costs", "SparseAdam"),
    (
        "`SPIRAL` on networks, to the objective of AdamW's 15 passes",
        "Tuned AdamW",
        "solver.networks",
        "AdamW",
    ),
    ("`SPIRAL`, one pass of a network", "Fused AdamW", "solver.networks", "a pass of AdamW"),
    (
        "Imaging and factorisation in subsets",
        "The best of six tuned peers",
        "solver.subsets",
        "the best",
    ),
    ("Large convex sums, to 1e-4", "Tuned Adam, or torch's LBFGS", "solver.large", "Adam, torch"),
    ("Smooth losses, to the same loss", "torch's LBFGS", "solver.smooth", "torch.optim.LBFGS"),
    (
        "Physics-informed networks, 2000 evaluations",
        "torch's LBFGS",
        "solver.pinn",
        "torch.optim.LBFGS",
    ),
    ("Closures with L1 or bounds, to 1e-8", "SciPy's L-BFGS-B", "solver.passes", "L-BFGS-B"),
    ("The same, and with groups", "FISTA", "solver.passes", "FISTA"),
    ("CUTEst, as one geometric mean", "SciPy's L-BFGS-B", "solver.cutest", "L-BFGS-B"),
    ("Large constrained problems", "SLSQP, or trust-constr", "constraints.large", "SciPy"),
    ("Regularizers without a face", "FISTA", "solver.faceless", "FISTA"),
    (
        "`LinearModel`, fits and paths to 1e-4",
        "The fastest dedicated solver",
        "linear.fits",
        "1e-4",
    ),
    ("The same, to 1e-8", "The fastest dedicated solver", "linear.fits", "1e-8"),
)


def store(section: str, ratios: list[Ratio]) -> None:
    """Replace those of a section. All are of seconds."""
    stored = json.loads(STORE.read_text())
    stored[section] = [(label, float(f"{x:.3g}"), kind) for label, x, kind in ratios]
    STORE.write_text(json.dumps({key: own for key, own in stored.items() if own}, indent=1) + "\n")


def summarise() -> None:
    stored = json.loads(STORE.read_text())
    heading(
        "Seconds: wins, ties and losses",
        ["work", "against", "wins", "ties", "losses", "mean ratio", "the worst losses"],
    )
    for work, peer, section, mark in ROWS:
        ratios = [Ratio(*own) for own in stored.get(section, ()) if f": {mark}" in own[0]]
        if not ratios:
            continue
        decided = [own for own in ratios if own.kind != "tie"]
        losses = sorted((own for own in decided if own.value > 1), key=lambda own: -own.value)
        counts = len(decided) - len(losses), len(ratios) - len(decided), len(losses)
        worst = "; ".join(f"{own.label.partition(':')[0]} ({own})" for own in losses[:NAMED])
        row(work, peer, *counts, Ratio.mean("", ratios), worst)
