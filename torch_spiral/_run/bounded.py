"""Several iterations as one `step`, within the limits that `torch.optim.LBFGS` knows."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._algorithm.oracle import BudgetSpentError
from .._basics.scalars import dots
from .._core.point import Iterate
from .._torch.closure import Closure
from .._torch.parameters import every
from .run import Run

CALM = 2  # iterations in a row that must change little, since a single one may do so by chance


class Limits(NamedTuple):
    """As for `torch.optim.LBFGS`."""

    max_iter: float
    max_eval: float
    tolerance_grad: float
    tolerance_change: float


def iterate_within(run: Run, closure: Closure, limits: Limits) -> int:
    """Evaluate the weights, iterate from there, and return how often."""
    engine, iterations, calm = run.prepare(), 0, 0
    oracle, first = engine.oracle, engine.oracle.spent
    own = set(map(id, engine.layout.parameters))
    others = [
        (p, p.grad if p.grad is None else p.grad.clone())
        for p in every(run.groups)
        if id(p) not in own and not p.requires_grad
    ]
    with run.as_one_step():
        run.complete(engine.refresh(), closure)
        # Torch's class reads any `.grad`, so a closure may set one without `requires_grad`.
        if by_hand := [p for p, old in others if _has_new_gradient(p, old)]:
            run.by_hand += by_hand
        try:
            while not by_hand and iterations < limits.max_iter and calm < CALM:
                old = _point(run)
                if old.gradient_map.abs().max() <= limits.tolerance_grad:
                    break
                run.iterate(closure)
                iterations, new = iterations + 1, _point(run)
                fall = old.loss + old.g - new.loss - new.g
                (length,) = dots((new.z - old.z).abs_().max())
                calm = calm + 1 if min(abs(fall), length) <= limits.tolerance_change else 0
                # As in torch, the first iteration is made whatever it costs.
                oracle.limit = first + limits.max_eval * oracle.samples
                if engine.state.trouble or not oracle.affords(1):
                    break
            oracle.limit = first + limits.max_eval * oracle.samples
            if iterations < limits.max_iter:
                run.complete(engine.rest_buffers(), closure)
        except BudgetSpentError:
            pass
        finally:
            oracle.limit = math.inf
    return iterate_within(run, closure, limits) if by_hand else iterations


def _has_new_gradient(p: Tensor, old: Tensor | None) -> bool:
    new = p.grad
    return new is not None and bool(new.any()) and (old is None or not torch.equal(new, old))


def _point(run: Run) -> Iterate:
    assert run.engine.state.point is not None
    return run.engine.state.point
