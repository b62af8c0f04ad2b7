"""Differences of gradients at feasible points, and the Hessian's diagonal as they show it."""

import math

import torch
from torch import Tensor

from ..._basics.scalars import dot, epsilon, norm
from ..._core.point import Iterate
from ..oracle import Task
from ..rounding import magnitudes, spacing
from .report import Subject

Pair = tuple[Tensor, Tensor]  # a step, and the change of the gradient over it

UNEVEN = 1e5  # a diagonal whose entries differ by this factor is a sign of raw units
# The greatest factor by which a coordinate's perturbation grows from one probe to the next.
MOST_WIDENING = 1e6
# A probe that changes the loss by more than this share of it may see no quadratic.
QUADRATIC_SHARE = 1e-4
# Stale gradient changes raise an entry of the diagonal by at most this factor. Chance rarely makes
# a probe err by more.
MOST_RAISE = 1e4
# A probe that changes the loss by so many times what it aimed for has seen no quadratic.
OVERSHOOT = 1e3
CUT = 0.01  # a probe is kept if a constraint takes no more than this share off it
SURPRISE = 100  # an entry of the diagonal that grows by this factor calls for another probe


def scatter(like: Tensor, seed: int) -> Tensor:
    """Random signs times sizes near 1, the same on every rank and in every run."""
    generator = torch.Generator("cpu").manual_seed(seed)
    noise = torch.rand(len(like), generator=generator, dtype=like.dtype, device="cpu").sub_(0.5)
    return noise.add_(noise.sign(), alpha=0.75).to(like.device)


def perturb(subject: Subject, step: Tensor, *, exact: bool) -> Task[Pair | None]:
    """Probe near `z + step`. A coordinate that would break a constraint goes the other way."""
    z, penalty = subject.z.z, subject.penalty
    x = penalty.project(z + step)
    if penalty.constrains:
        x = penalty.project(torch.where((x - z).abs() < step.abs() / 2, z - step, z + step))
    return (yield from difference(subject, x, z, exact=exact))


def probe_within(subject: Subject, step: Tensor) -> Task[Pair | None]:
    """The pair for `step`. If that would leave a constraint, it begins further inside."""
    z, penalty = subject.z.z, subject.penalty
    x = penalty.project(z + step)
    is_cut = penalty.constrains and norm(x - (z + step)) > CUT * norm(step)
    base = penalty.project(x - step) if is_cut else z
    return (yield from difference(subject, x, base, exact=True))


def difference(subject: Subject, x: Tensor, base: Tensor, *, exact: bool) -> Task[Pair | None]:
    """`x − base` and the loss's gradient change, or `None` unless that is finite."""
    here, oracle = subject.z.evaluation, subject.oracle
    if not math.isfinite(dot(x, x) + dot(base, base)):
        return None
    change = yield from oracle.gradient_change(here, x, exact=exact)
    if change is not None and base is not here.z:
        back = yield from oracle.gradient_change(here, base, exact=exact)
        change = None if back is None else change.sub_(back)
    return None if change is None else (x - base, change)


def first_probe(subject: Subject) -> Task[Pair | None]:
    """The probe for the sensitivity, which the evaluation keeps."""
    z = subject.z
    if z.evaluation.probe is None:
        sizes = z.xp.tensor(magnitudes(z, subject.recent_norm))
        z.evaluation.probe = yield from probe_sizes(subject, sizes)
    return z.evaluation.probe


def sensitivity(z: Iterate, probe: Pair) -> float:
    """How far the gradient moves, per unit of a relative perturbation of every weight."""
    return norm(probe[1]) / spacing(z.evaluation.eps)


def probe_sizes(subject: Subject, sizes: Tensor) -> Task[Pair | None]:
    """Perturb every weight in proportion to its entry of `sizes`."""
    step = sizes * scatter(sizes, 0).mul_(spacing(subject.z.evaluation.eps))
    if not norm(step):
        return step, step
    for _ in range(3):  # the loss may be finite on one side only, or only nearby
        if (pair := (yield from perturb(subject, step, exact=False))) is not None:
            return pair
        step = step / -30
    return None


def is_uneven(diagonal: Tensor) -> bool:
    """Whether a probed diagonal shows raw units, and not only the luck of the probe."""
    entries = diagonal[diagonal > 0]
    if len(entries) < 2:
        return False
    least, middle, most = torch.stack([entries.min(), entries.median(), entries.max()]).tolist()
    # Of n squares of random numbers, the least is about 1 / n² of the others.
    return most > UNEVEN * min(middle, least * len(entries) ** 2)


class Diagonal:
    """An estimate of the diagonal of the loss's Hessian `H` that changes with the units as it does.

    For a step `s` and `y = H s`, Cauchy and Schwarz give `y_j² / ⟨s, y⟩ ≤ H_jj`. The bound is
    tightest where every coordinate has an equal share of `⟨s, y⟩`, so later probes even those out.
    """

    def __init__(self, subject: Subject, first: Pair | None) -> None:
        self.subject, z = subject, subject.z
        self.values = torch.zeros_like(z.z)
        self._last = first or (self.values, self.values)
        # The `|s_j y_j|` that a probe aims for in each coordinate.
        self._share = (spacing(z.evaluation.eps)) ** 2 * abs(z.loss)
        self._growth, self._probes = MOST_WIDENING, 0
        first_share = self._absorb(*self._last)
        least = 100 * z.evaluation.eps / spacing(z.evaluation.eps)
        # A loss may be far from quadratic where it changes by a good share of itself.
        local = max(QUADRATIC_SHARE * abs(z.loss), least**2 * first_share)
        self._share = max(self._share, min(first_share, local))

    def steady(self, changes: Tensor | None) -> None:
        """Raise the entries that the probe missed by chance, by other gradient `changes`.

        Those may be stale, so they count only in proportion to each other, and only so far.
        """
        if changes is None or len(changes) < 2:
            return
        seen = torch.linalg.vector_norm(changes, dim=0).square_()
        ratios = torch.where((seen > 0) & (self.values > 0), self.values / seen, math.nan)
        seen = (seen * ratios.nanmedian()).nan_to_num_(0, 0, 0)
        self.values = self.values.maximum(seen.minimum(MOST_RAISE * self.values))

    def refine(self) -> Task[bool]:
        """Probe once more, and return whether that changed the estimate much."""
        z, (step, change) = self.subject.z, self._last
        eps, self._probes = z.evaluation.eps, self._probes + 1
        # A weight of zero has no size. It gets the plain step, or what the bound allows.
        guess = torch.where(self.values > 0, eps * (self._share / self.values).sqrt(), z.residual)
        step = torch.where(step != 0, step, guess).abs()
        seen = torch.maximum(change.abs(), eps * z.gradient_map.abs())
        growth = (self._share / (step * seen)).sqrt_().nan_to_num_(1.0, 1.0)
        step = step * growth.clamp_(max=self._growth) * scatter(step, self._probes)
        pair = yield from perturb(self.subject, step, exact=True)
        if (
            pair is None
            or dot(pair[0].abs(), pair[1].abs()) > OVERSHOOT * len(step) * self._share > 0
        ):
            self._growth = self._growth**0.3  # too far for a quadratic
            return True
        before, self._last = self.values, pair
        share = self._absorb(*pair)
        self._share = self._share or share
        return bool(
            ((self.values > SURPRISE * before) | ((self.values == 0) & (z.gradient_map != 0))).any()
        )

    def _absorb(self, step: Tensor, change: Tensor) -> float:
        """Take in one probe, and return the share of a typical coordinate."""
        eps, shares = epsilon(step), (step * change).abs_()
        whole = dot(step.abs(), change.abs())
        if not whole > eps * self._share:
            return 0.0  # `change` is only rounding
        # Scaled to agree with the probe, the bound is a fair estimate for any number of weights.
        share = whole * dot(shares.div_(whole), shares)
        self.values = torch.maximum(self.values, (change / math.sqrt(share)).square_())
        return share
