"""Brings the content of a `state_dict` of formats 1 to 5 into today's form."""

from dataclasses import replace
from typing import Any

from .._replay.layout import Layout
from .._replay.parameters import Groups
from .._solver.sweep.progress import Progress
from . import format_3, format_4

# Keys under "scalars" that no longer have a use. A loaded one is saved again, so nothing is lost.
UNUSED = ("sensitivity", "sweep_reach", "gain", "sweep_wait", "sample_share")


def upgrade(
    content: dict[str, Any],
    checkpoint: dict[str, Any],
    layout: Layout,
    groups: Groups,
    first_sweeps: Progress | None,
) -> None:
    """Change `content`, a copy of our part of `checkpoint`. A new run would have `first_sweeps`."""
    version, scalars = checkpoint["format_version"], content["scalars"]
    if scalars["forget"]:  # it said that the direction was void
        content["direction"] = None
    if version < 3 and first_sweeps:
        # A run from before the sweep may be near its end, so sweeps must first win a trial.
        begun = scalars["iterations"] > 0
        schedule = replace(first_sweeps.schedule, sweeping=not begun, improved=begun)
        content["sweeps"] = Progress(schedule).state_dict()
    if version == 3:  # under the decay that it was saved with, which a pickle's groups have
        pairs = zip(groups, checkpoint.get("param_groups", groups), strict=True)
        groups = [own | {"weight_decay": saved["weight_decay"]} for own, saved in pairs]
        if (sweeps := content.get("sweeps")) and sweeps["steps"]:
            sweeps["steps"] = format_3.converted(sweeps["steps"], layout, groups)
        if bare := content.get("bare"):
            content["bare"] = format_3.converted_bare(bare, groups)
    if version in (4, 5) and (sweeps := content.get("sweeps")) and sweeps["steps"]:
        sweeps["steps"] = format_4.converted_steps(sweeps["steps"])
