"""The peers on large sums. Each uses the job's closure, and reports after every pass."""

import contextlib
import itertools
import math
import time
from collections.abc import Callable, Sequence

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from torch_spiral import prox

from .subset_jobs import Job

DUAL_STEPS = 4  # of total variation's prox, each call from the last


class FinishedError(Exception):
    """The run has reached its level, diverged, or used up its passes."""


class Run:
    """The parameters and the clock of one run. Measuring the objective costs neither."""

    def __init__(self, job: Job, level: float, most: float) -> None:
        self.job, self.x, self.level, self.most = job, job.parameters(), level, most
        self.shares = np.array([len(batch[0]) for batch in job.batches], dtype=float)
        self.shares /= self.shares.sum()
        self.passes, self.seconds, self.objective = 0.0, 0.0, math.inf
        self._ceiling = 1e3 * job.objective(self.x)  # above which it has diverged
        self._rng, self._flows, self._since = np.random.default_rng(0), None, time.perf_counter()

    def of(self, peer: Callable[["Run", float], None], setting: float) -> "Run":
        with contextlib.suppress(FinishedError, torch.linalg.LinAlgError):
            peer(self, setting)
        return self

    def report(self) -> None:
        self.seconds += time.perf_counter() - self._since
        self.objective = self.job.objective(self.x)
        if not self.level < self.objective < self._ceiling or self.passes >= self.most:
            raise FinishedError
        self._since = time.perf_counter()

    def order(self) -> Sequence[int]:
        return self._rng.permutation(len(self.shares))

    def block(self, b: int) -> tuple[float, list[Tensor]]:
        """The loss and the gradient of a block, scaled so that their mean is that of the sum."""
        self.passes += self.shares[b]
        loss = self.job.loss(self.job.batches[b], *self.x) * (self.shares[b] * len(self.shares))
        if not loss.isfinite():
            raise FinishedError
        return loss.item(), [*torch.autograd.grad(loss, self.x)]

    def with_prior(
        self, loss: float, gradient: list[Tensor], width: float = 0
    ) -> tuple[float, list[Tensor]]:
        """Add the prior, and with a `width` the smoothed penalties."""
        job, terms = self.job, []
        terms += [job.prior(*self.x)] if job.prior else []
        terms += [job.smoothed(width, *self.x)] if job.smoothed and width else []
        if not terms:
            return loss, gradient
        more = torch.autograd.grad(total := sum(terms), self.x, materialize_grads=True)
        return loss + total.item(), torch._foreach_add(gradient, more)

    def table(self) -> tuple[float, list[list[Tensor]], list[Tensor]]:
        """A full pass: the mean loss, each block's gradient, and their mean."""
        losses, table = zip(*map(self.block, range(len(self.shares))), strict=True)
        mean = [sum(own) / len(table) for own in zip(*table, strict=True)]
        return float(np.mean(losses)), [*table], mean

    @torch.no_grad()
    def descend(self, gradient: list[Tensor], steps: Sequence[Tensor | float]) -> None:
        for x, own, step, rule in zip(self.x, gradient, steps, self.job.rules, strict=True):
            x -= step * own
            if isinstance(rule, prox.TotalVariation):
                x.copy_(self._denoised(x, torch.as_tensor(step).expand_as(x), rule.strength))
            elif rule:
                x.copy_(rule.prox(x, step))

    def _denoised(self, x: Tensor, step: Tensor, strength: float) -> Tensor:
        """The prox of total variation and `x ≥ 0` in a diagonal metric, by projected dual steps."""
        down, across = self._flows = self._flows or (0 * x[1:], 0 * x[:, 1:])
        rates = 0.45 / (step[1:] + step[:-1]), 0.45 / (step[:, 1:] + step[:, :-1])
        for remaining in range(DUAL_STEPS, -1, -1):
            inflow = torch.zeros_like(x)
            inflow[:-1] += down
            inflow[1:] -= down
            inflow[:, :-1] += across
            inflow[:, 1:] -= across
            image = torch.addcmul(x, step, inflow).clamp_(min=0)
            for dim, flow in enumerate((down, across) if remaining else ()):
                flow.addcmul_(rates[dim], image.diff(dim=dim)).clamp_(-strength, strength)
        return image

    @torch.no_grad()
    def steps(self, relaxation: float) -> list[Tensor]:
        return [relaxation / own for own in self.job.metric(*self.x)]


def ordered_subsets(run: Run, relaxation: float) -> None:
    """A preconditioned step for each subset, with a relaxation that fades so that it converges."""
    for epoch in itertools.count():
        for b in run.order():
            run.descend(run.with_prior(*run.block(b))[1], run.steps(relaxation / (1 + epoch / 5)))
        run.report()


def saga(run: Run, relaxation: float) -> None:
    """Its first pass is one of ordered subsets, which fills the table."""
    table: dict[int, list[Tensor]] = {}
    mean, blocks = [torch.zeros_like(x) for x in run.x], len(run.shares)
    for epoch in itertools.count():
        for b in run.order():
            _, gradient = run.block(b)
            change = torch._foreach_sub(gradient, table[b]) if epoch else gradient
            estimate, table[b] = torch._foreach_add(change, mean) if epoch else gradient, gradient
            torch._foreach_add_(mean, change, alpha=1 / blocks)
            run.descend(run.with_prior(0, estimate)[1], run.steps(relaxation))
        run.report()


def svrg(run: Run, relaxation: float) -> None:
    """After a pass of ordered subsets, two passes for each snapshot, whose gradients it keeps."""
    for b in run.order():
        run.descend(run.with_prior(*run.block(b))[1], run.steps(min(relaxation, 1.0)))
    while True:
        (_, table, mean), steps = run.table(), run.steps(relaxation)
        for _ in range(2):
            for b in run.order():
                estimate = torch._foreach_add(torch._foreach_sub(run.block(b)[1], table[b]), mean)
                run.descend(run.with_prior(0, estimate)[1], steps)
            run.report()


def fista(run: Run, relaxation: float) -> None:
    """With restarts, in the field's metric."""
    t, last = 1.0, [x.detach().clone() for x in run.x]
    while True:
        ahead = [x.detach().clone() for x in run.x]
        loss, _, mean = run.table()
        run.descend(run.with_prior(loss, mean)[1], run.steps(relaxation))
        run.report()
        new = [x.detach().clone() for x in run.x]
        triples = zip(new, ahead, last, strict=True)
        t = 1.0 if sum(((x - a).conj() * (x - b)).sum().real for x, a, b in triples) < 0 else t
        t, before = (1 + math.sqrt(1 + 4 * t * t)) / 2, t
        for x, own, earlier in zip(run.x, new, last, strict=True):
            onward = own + (before - 1) / t * (own - earlier)
            x.detach().copy_(onward.clamp_(min=0) if run.job.prior else onward)
        last = new


def lbfgsb(run: Run, width: float) -> None:
    """SciPy's, with 20 pairs. Penalties with kinks are smoothed to that `width`."""
    views = [_real(x.detach()) for x in run.x]

    def function(flat: np.ndarray) -> tuple[float, np.ndarray]:
        parts = torch.from_numpy(flat).split([view.numel() for view in views])
        for view, part in zip(views, parts, strict=True):
            view.copy_(part.view_as(view))
        loss, _, mean = run.table()
        loss, gradient = run.with_prior(loss, mean, width)
        run.report()
        return loss, torch.cat([_real(own).flatten() for own in gradient]).double().numpy()

    start = torch.cat([view.flatten() for view in views]).double().numpy()
    bounds = scipy.optimize.Bounds(0, np.inf) if run.job.is_nonnegative else None
    options = {"maxcor": 20, "ftol": 0, "gtol": 0}
    scipy.optimize.minimize(function, start, (), "L-BFGS-B", True, bounds=bounds, options=options)


def adam(run: Run, rate: float) -> None:
    """Projected, on a cosine schedule over the run's passes, with the penalties' subgradients."""
    opt, steps = torch.optim.Adam(run.x, rate), round(run.most) * len(run.shares)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(opt, steps)
    while True:
        for b in run.order():
            for x, own in zip(run.x, run.with_prior(*run.block(b), 1e-8)[1], strict=True):
                x.grad = own
            opt.step()
            schedule.step()
            for x in run.x if run.job.is_nonnegative else ():
                x.detach().clamp_(min=0)
        run.passes = round(run.passes)
        run.report()


def _real(x: Tensor) -> Tensor:
    return torch.view_as_real(x.resolve_conj()) if x.is_complex() else x
