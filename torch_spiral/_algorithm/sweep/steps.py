"""The averaged step on a batch's gradient. It needs no rate, schedule or horizon.

As in Schedule-Free (Defazio et al., 2024), `z` takes long steps, `x` is their weighted mean, and
gradients are taken at `y`, which lies between the two and near `x`:

    z ← z − d P F(y)        x ← (1 − w) x + w z        y = x + lead (z − x)

`P` is the preconditioner and `d` the estimated distance. A mean of points has no exact zeros, so
the model holds `p = prox(y, λ)`, and `F` is Robinson's normal map:

    F(y) = ∇f(p) + (y − p) / λ

It vanishes just where `p` is stationary, whatever `P` and `λ` are. With no regularizer `p = y`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..._basics.scalars import Scalar, dots
from ..._basics.slots import Slot
from ..._core.penalty import Penalty, StandIns
from .distance import Distance
from .overshoot import Overshoot
from .preconditioner import Preconditioner, is_update_due

LEAD = 0.1  # a longer one is faster, but brings more of the noise of `z` into `y`
# `λ` in steps: over so many, a weight at zero sums its gradients before it moves. More make the
# zeros settle. It is a share of the steps so far, up to the most.
WINDOW_SHARE, LONGEST_WINDOW = 0.2, 200
# Under a constraint a longer one leaves a bound too late, or swaps good weights for untried ones.
SHORT_WINDOW = 8
# A dense start comes down to such a limit on Zhu and Gupta's cubic schedule (2017). That takes so
# many sweeps, within so many steps; a bare `step()` takes the least.
PRUNING_SWEEPS, PRUNING_STEPS = (6, 8), (100, 2000)
LEAST_RMS = 0.1  # of that of all tensors; behind a layer of zeros there is no gradient at first
CUT_AFTER_HARM = 3.0  # of the steps, after some that did harm
SHORT_MEAN = 3  # steps, over which it averages after a restart, and always if the loss moves
SCALARS = ("count", "lead", "total", "prox_step", "pruning")


@dataclass
class Steps:
    """All that one step hands to the next. Its long vectors change in place."""

    weights: Tensor  # `p`
    y: Tensor
    z: Tensor
    preconditioner: Preconditioner
    distance: Distance
    count: int = 0
    lead: float = 0.0
    total: float = 0.0  # of the weights in the mean
    prox_step: float = 0.0  # `λ`, or 0 while `p = y`
    pruning: int = 0  # the step from which on any limit on size holds
    overshoot: Overshoot | None = None  # where no full pass can tell of harm

    @classmethod
    def at(cls, x: Tensor, slots: Sequence[Slot], blocks: float = math.inf) -> "Steps":
        """Start at the weights `x`, which it will write to. A sweep has so many `blocks`."""
        preconditioner = Preconditioner.at(x, slots)
        distance = Distance.at(x, preconditioner.scale(torch.ones_like(x)), blocks)
        return cls(x, x, x.clone(), preconditioner, distance)

    @classmethod
    def pruned_from(
        cls, x: Tensor, slots: Sequence[Slot], penalty: Penalty, blocks: float = math.inf
    ) -> "Steps":
        """Start at weights that exceed a limit on size, and come down to it gradually."""
        (fewest, most), (least, longest) = PRUNING_SWEEPS, PRUNING_STEPS
        length = min(max(fewest * blocks, least), most * blocks, longest)
        x = penalty.nearest(x, penalty.eased(1.0))
        return replace(
            cls.at(x, slots, blocks), pruning=least if blocks == math.inf else int(length)
        )

    @property
    def is_pruning(self) -> bool:
        """Whether a limit on size is still eased."""
        return self.count < self.pruning

    @property
    def length(self) -> float:
        """`d`: the length of a step, relative to the size of each tensor."""
        return self.distance.length

    def take(
        self,
        gradient: Tensor,
        loss: Scalar,
        penalty: Penalty,
        *,
        taper: float,
        idle: Sequence[Slot] = (),
    ) -> bool:
        """Step, unless the loss or its gradient is not finite. The gradient is overwritten.

        `taper` is a factor on the lead: at 0 the weights are those of the mean `x`. The `idle`
        tensors stay as they are.
        """
        if self.prox_step:
            gradient.add_(self.y - self.weights, alpha=1 / self.prox_step)
        else:
            for (start, stop, *_), decay in penalty.decayed:
                gradient[start:stop].add_(self.weights[start:stop], alpha=decay)
        parts = [slice(slot.start, slot.stop) for slot in idle]
        held = [(part, self.y[part].clone(), self.weights[part].clone()) for part in parts]
        for part in parts:
            gradient[part] = 0
        if (distance := self.distance.updated(self.weights, gradient, loss, self.count)) is None:
            return False
        self.distance, self.count, length = distance, self.count + 1, distance.length
        if self.overshoot is not None:
            length = self._heed(self.overshoot, gradient)
        step = self.preconditioner.apply(gradient, self.count)
        self.total += (weight := (length * self.count) ** 2)
        lead = taper * LEAD
        kept = (1 - lead) * (1 - weight / self.total)  # of `x − z`, in `y − z`; so `x` is implicit
        self.y.lerp_(self.z, 1 - kept / (1 - self.lead)).sub_(step, alpha=(1 - kept) * length)
        self.z.sub_(step, alpha=length)
        self.lead = lead
        if penalty.regularized:
            self._prox(penalty, step)
        else:  # a new object, since the layout takes the one that it wrote last to be unchanged
            self.weights, self.prox_step = self.y.detach(), 0.0
        for part, y, weights in held:
            self.y[part], self.weights[part] = y, weights
        return True

    def ease(self, penalty: Penalty, eased: bool) -> None:
        """While pruning, set the weights under the present limits, or under the final ones."""
        if self.is_pruning:
            step = self.prox_step or torch.finfo(self.y.dtype).tiny
            self.weights = penalty.prox(
                self.y.clone(), step, self._limits(penalty) if eased else None
            )

    def expect_a_moving_loss(self) -> None:
        """From now on, watch for overshoots."""
        self.overshoot = self.overshoot or Overshoot.like(self.distance.start)

    def move_to(self, x: Tensor) -> None:
        """Go on from other weights. Those that differ lose their momentum."""
        edited, pull = x != self.weights, (self.y - self.weights).nan_to_num_(0, 0, 0)
        self.distance = self.distance.shifted(self.weights, x)
        self.y = pull.add_(x).where(edited, self.y)
        self.z, self.weights = self.y.where(edited, self.z), x

    def shorten(self) -> None:
        """Keep all later steps well below the present length."""
        self.distance = self.distance.capped(self.length / CUT_AFTER_HARM)
        self.total /= CUT_AFTER_HARM**2

    def detach(self) -> Tensor:
        """Return the weights, which later steps leave as they are."""
        self.y = self.y.clone()
        return self.weights

    def clone(self) -> "Steps":
        """A copy whose steps, once it is detached, leave this one as it is."""
        preconditioner = replace(self.preconditioner, squares=self.preconditioner.squares.clone())
        return replace(self, z=self.z.clone(), preconditioner=preconditioner)

    def state_dict(self) -> dict[str, Any]:
        """For a checkpoint."""
        return {key: getattr(self, key) for key in (*SCALARS, "y", "z")} | {
            "weights": self.weights if self.prox_step else None,
            "preconditioner": self.preconditioner.state_dict(),
            "distance": self.distance.state_dict(),
            "overshoot": self.overshoot and self.overshoot.state_dict(),
        }

    @classmethod
    def from_state_dict(cls, state: dict[str, Any], slots: Sequence[Slot]) -> "Steps":
        """Undo `state_dict`."""
        return cls(
            state["y"] if state["weights"] is None else state["weights"],
            preconditioner=Preconditioner.from_state_dict(state["preconditioner"], slots),
            distance=Distance(**state["distance"]),
            overshoot=state["overshoot"] and Overshoot(**state["overshoot"]),
            **{key: state[key] for key in (*SCALARS, "y", "z")},
        )

    def _heed(self, old: Overshoot, gradient: Tensor) -> float:
        """Restart after an overshoot, and return the length of the steps."""
        restarts, stride = False, self.distance.stride
        if not old.persists:
            sampled = gradient[::stride], self.y[::stride], self.z[::stride]
            self.overshoot, restarts = old.updated(*sampled, self.count)
        if restarts:
            self.z.copy_(self.y)
            self.distance = self.distance.capped(self.length / CUT_AFTER_HARM)
        if restarts or old.persists:
            self.total = (SHORT_MEAN - 1) * (self.length * self.count) ** 2
        return self.length

    def _prox(self, penalty: Penalty, scratch: Tensor) -> None:
        """Set the weights. `λ` then follows the steps, and `y` moves so that its prox stays."""
        old = self.prox_step
        new = self._fit_prox_step(penalty, scratch) if is_update_due(self.count) or not old else old
        self.weights = penalty.prox(scratch.copy_(self.y), old or new, self._limits(penalty))
        self.prox_step = new
        if old and new != old:
            pull = self.y - self.weights
            self.y.add_(pull, alpha=new / old - 1)
            self.z.add_(pull, alpha=new / old - 1)

    def _limits(self, penalty: Penalty) -> StandIns | None:
        return penalty.eased((1 - self.count / self.pruning) ** 3) if self.is_pruning else None

    def _fit_prox_step(self, penalty: Penalty, scratch: Tensor) -> float:
        """The preconditioned stepsize of a typical regularized weight, times the window."""
        parts = [slice(slot.start, slot.stop) for slot, _ in penalty.regularized]

        def regularized(x: Tensor) -> Tensor:
            return torch.stack([x[part].sum() for part in parts]).sum()

        sizes = regularized(self.preconditioner.scale(scratch.fill_(1)))
        rms = torch.sqrt(self.preconditioner.squares, out=scratch)
        size, own, whole = dots(
            sizes,
            regularized(rms),
            rms.mean() * sum(part.stop - part.start for part in parts),
        )
        longest = SHORT_WINDOW if penalty.limits_a_size or penalty.constrains else LONGEST_WINDOW
        window = min(max(WINDOW_SHARE * self.count, 1), longest)
        return window * self.length * size / max(own, LEAST_RMS * whole)


def must_prune(steps: Steps | None, penalty: Penalty, x: Tensor) -> bool:
    """Whether the weights `x` exceed a limit on size, and no regularizer has acted on them yet."""
    untouched = steps is None or not (steps.prox_step or steps.pruning)
    return untouched and penalty.exceeds_a_size(x)
