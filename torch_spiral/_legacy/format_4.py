"""Converts the state of a tensor that found its rate in formats 4 and 5. Its mark is `momentum`."""

from typing import Any

import torch
from torch import Tensor

from .._basics.formats import REMEDY
from .._step import State, rate
from .._step.sharded.layout import whole

KEYS = {
    *("age", "lead", "lag", "lag_square", "downhill", "downhill_square", "usual_level"),
    *("usual_age", "distance", "reach", "longest", "warm_up", "size", "progress", "spread"),
    *("mean_square", "least_square", "descent", "radial", "radial_square", "start", "gradient_sum"),
    *("recent", "row_steps", "row_age", "row_lead", "squares", "summed_at", "measured", "momentum"),
    *("pull", "remainder", "prox_step", "pruned_from", "pruned_by", "step"),
    *(
        f"{side}_{x}"
        for side in ("row", "column")
        for x in ("squares", "faint", "covariance", "root")
    ),
}


def converted(old: State) -> State:
    """A state in today's form. Both points, the length, the zeros and the rounding carry over."""
    if "momentum" not in old:
        return old
    try:
        new = _converted(old) if old["step"] else {}
    except (KeyError, RuntimeError) as error:
        raise ValueError(
            f"The checkpoint is damaged: a state is not whole ({error}). {REMEDY}"
        ) from None
    return {key: x for key, x in old.items() if key not in KEYS} | new


def converted_steps(old: dict[str, Any]) -> dict[str, Any]:
    """The `state_dict` of the `Steps` that go on from there.

    Those sweeps ended with `y` on the mean, and their next step put it ahead again. At half the
    age, today's steps soon make that up.
    """
    kept = {key: old[key] for key in ("weights", "pruning", "count", "dense")}
    longest = min((float(state.get("longest", 1)) for state in old["states"]), default=1)
    return kept | {
        "states": [converted(own and own | {"age": own["age"] / 2}) for own in old["states"]],
        "ratio": min(longest / rate.LONGEST, 1.0),
        "regularized": any("pull" in state for state in old["states"]),
    }


def _converted(old: State) -> State:
    """The preconditioner keeps its diagonal, and the sums of the distance start anew."""
    momentum, count = old["momentum"], int(old["step"])
    if "row_age" in old:
        squares = old["squares"][:, None].expand(-1, momentum.shape[1:].numel())
    elif "squares" in old:
        squares = whole(old["squares"])
    else:
        rows, columns = whole(old["row_squares"]), whole(old["column_squares"])
        squares = rows.outer((columns / columns.sum()).nan_to_num_(0))
    level = squares.sqrt().mean()
    decay = _radial(old) if "descent" in old else 0.0
    numbers = count, old["age"], level, old["distance"], old["size"], 0, 0, decay  # `rate.Numbers`
    new = {
        "step": torch.tensor(float(count), device="cpu"),
        "exp_avg": momentum,
        "exp_avg_sq": (squares / level / level).nan_to_num_(0).reshape(momentum.shape),
        "rate_numbers": level.new_tensor([*map(float, numbers)]),
        "rate_samples": level.new_zeros(rate.SHAPES["rate_samples"]),
    }
    if "row_age" in old:
        new["row_age"] = old["row_age"].view(-1, *[1] * (momentum.ndim - 1))
    if "remainder" in old:
        new["compensation"] = old["remainder"]
    if step := old.get("prox_step"):
        pruning = old["pruned_by"] * (old["pruned_by"] > old["pruned_from"])
        new |= {"subgradient": old["pull"] / step, "prox_count": count, "prox_lambda": step}
        new |= {"prox_slope": 0.0, "prox_least_rate": 0.0, "pruning_steps": pruning}
    return new


def _radial(old: State) -> Tensor:
    """The `radial` that gives about the old decay."""
    length = old["distance"] * old["size"]
    return (old["radial_square"].sqrt() / old["descent"] * length).square().nan_to_num_(0, 0, 0)
