"""Several iterations as one `step`, within the limits that `torch.optim.LBFGS` knows."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._basics.scalars import dot, dots
from .._replay.blockwise import BlockOracle
from .._replay.closure import Closure
from .._replay.parameters import every
from .._solver.oracle import BudgetSpentError
from .result import ConvergenceWarning
from .run import Run

# A `step` ends after so many iterations in a row that gain little, since one may do so by chance. A
# noisy loss needs one more.
IDLE_ITERATIONS = 2
# On a noisy loss, a gain that the slopes measure counts from this share of the noise.
WORTHWHILE = 0.03
BLOCKED = (
    "The closure keeps raising {} next to the final weights, but not at them. SPIRAL took that for "
    "the edge of the loss's domain, so they may be no minimum. If it is a bug, evaluate the "
    "closure a little further downhill to see it."
)


class Limits(NamedTuple):
    """The limits on one `step`, as `torch.optim.LBFGS` names them."""

    max_iter: float
    max_eval: float
    tolerance_grad: float
    tolerance_change: float


class Rest(NamedTuple):
    """How a `step` has ended, if no limit on its effort cut it short."""

    tolerance_change: float
    in_vain: bool  # it gained nothing at all


def iterate_within(
    run: Run, closure: Closure, limits: Limits, rest: Rest | None
) -> tuple[int, Rest | None]:
    """Evaluate the weights and iterate from there. Return how often, and any `Rest` reached."""
    engine = run.prepare()
    # A new regularizer drops the point, and a new loss or new weights replace its evaluation.
    oracle, before = engine.oracle, engine.state.point and engine.state.here
    own = set(map(id, engine.layout.parameters))
    others = [
        (p, p.grad if p.grad is None else p.grad.clone())
        for p in every(run.groups)
        if id(p) not in own and not p.requires_grad
    ]
    limit, first = oracle.spent + limits.max_eval * oracle.samples, engine.state.iterations
    with run.as_one_step():
        run.complete(engine.refresh(), closure)
        # Torch's class reads any `.grad`, so a closure may set one without `requires_grad`.
        by_hand = [p for p, old in others if _has_new_gradient(p, old)]
        unchanged = run.engine.state.measured.evaluation is before
        try:
            if not (by_hand or (rest and unchanged and _still_holds(rest, run, limits))):
                rest = None  # should the evaluations run out
                rest = _iterate(run, closure, limits, limit)
            oracle.limit = limit
            if not by_hand and engine.state.iterations - first < limits.max_iter:
                run.complete(engine.rest_buffers(), closure)
        except BudgetSpentError:
            pass
        finally:
            oracle.limit = math.inf
    run.by_hand += by_hand
    if by_hand:
        return iterate_within(run, closure, limits, None)
    return engine.state.iterations - first, rest


def _iterate(run: Run, closure: Closure, limits: Limits, limit: float) -> Rest | None:
    oracle, old, idle, blocked = run.engine.oracle, run.engine.state.measured, 0, 0
    assert isinstance(oracle, BlockOracle)
    start = least = old.loss + old.g
    lowest = old.evaluation
    for _ in range(math.ceil(limits.max_iter)):
        if abs(old.arrays.gradient_map).max() <= limits.tolerance_grad:
            break
        oracle.forgiven.clear()
        run.iterate(closure)
        new, blocked = run.engine.state.measured, blocked + 1 if oracle.forgiven else 0
        # The fall is from the best objective so far, since at the limit of its precision the loss
        # goes up and down.
        fall, least = least - new.loss - new.g, min(least, new.loss + new.g)
        lowest = new.evaluation if fall > 0 else lowest
        # The slopes at both ends of the step measure a fall that the noise hides in the values.
        if (noise := run.engine.state.noise) and new.slopes:
            gain = old.g - new.g - sum(new.slopes) / 2
            fall = max(fall, gain - WORTHWHILE * noise)
        (length,) = dots(abs(new.arrays.z - old.arrays.z).max())
        idle, old = idle + 1 if min(fall, length) <= limits.tolerance_change else 0, new
        if idle >= IDLE_ITERATIONS + bool(noise) or run.engine.state.trouble:
            if blocked >= IDLE_ITERATIONS:
                run.notices.warn(BLOCKED.format(oracle.forgiven[-1]), ConvergenceWarning)
            if noise:
                run.complete(run.engine.go_back(lowest), closure)
            return Rest(limits.tolerance_change, start - least <= limits.tolerance_change)
        oracle.limit = limit  # as in torch, the first iteration is made whatever it costs
        if not oracle.affords(1):
            break
    return None


def _still_holds(rest: Rest, run: Run, limits: Limits) -> bool:
    """Whether to stay at `rest`: as in torch, unless the direction promises a material fall."""
    if limits.tolerance_change < rest.tolerance_change:
        return False
    if rest.in_vain:
        return True
    with np.errstate(all="ignore"):
        d = run.engine.state.direction.propose(z := run.engine.state.measured)
    promise = -dot(z.gradient_map, d) if isinstance(d, Tensor) else z.g - z.model_value
    return promise <= limits.tolerance_change


def _has_new_gradient(p: Tensor, old: Tensor | None) -> bool:
    new = p.grad
    return new is not None and bool(new.any()) and (old is None or not torch.equal(new, old))
