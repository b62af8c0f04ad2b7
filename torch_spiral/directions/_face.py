"""Minimises a quadratic model of the loss, plus `g`, on the face of the prox output `v`."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from .._basics.arrays import Array, Backend, Torch, backend
from .._basics.scalars import on_the_host, seen_to_be_zero
from .._basics.slots import Groups
from .._core.plain_step import Hessian, PlainStep
from .._core.point import Iterate
from ._matrix import InverseHessian
from ._pairs import Pairs

# Of pinning what crosses a kink and solving again for the rest. An accelerator waits once for each,
# and the later ones seldom save a pass.
ROUNDS, ROUNDS_ON_AN_ACCELERATOR = 3, 1
# A round is not worth its time if clipping costs less than this share of the step's gain,
HARMLESS = 0.02
# or if more coordinates than this cross: a few pairs say too little about so many.
CROWD = 1000
SPARSE = 0.25  # the share of the columns below which it pays to gather them
WIDTH = 1 << 13  # columns of the pairs that are scaled and multiplied at once, within the cache


class System(ABC):
    """The model's conditions for a minimum, with some coordinates pinned."""

    xp: Backend
    point: PlainStep

    @abstractmethod
    def solve(self, wanted: Array = None) -> Array:
        """The direction to the minimiser, or `None` if there is none or it is not `wanted`.

        That is a boolean on the device, to be read with whatever else the host needs.
        """

    @abstractmethod
    def pin(self, indices: Array, chosen: Array, moves: Array) -> None:
        """Take the `chosen` of `indices` out of the free set, after they have made `moves`."""

    @abstractmethod
    def free_inverse(self) -> Array:
        """Roughly the inverse of the model's diagonal, and zero where pinned."""


def minimise_on_face(system: System) -> Tensor | None:
    """Return the direction from `z`."""
    point, xp = system.point, system.xp
    if (first := system.solve()) is None:
        return None
    last, rounds = first, ROUNDS if on_the_host(first) else ROUNDS_ON_AN_ACCELERATOR
    for _ in range(0 if point.free is None else rounds):
        wanted = _pin_crossers(system, last)
        if wanted is None or (found := system.solve(wanted)) is None:
            break
        last = found
    if last is not first:  # which stays unclipped, so that a shorter trial is clipped less
        last += point.z
        point.clip(last)
        last -= point.z
        # Pinning many at once can turn it uphill. The first, shortened and clipped, descends.
        last = xp.where(point.gradient_map.dot(last) < 0, last, first)
    return xp.tensor(last)


def _pin_crossers(system: System, direction: Array) -> Array:
    """Pin what crosses a kink along `direction`, and return whether another solve is worth it.

    On a CPU the answer is `None` as soon as it is not. An accelerator does all without a wait.
    """
    point, xp, inverse = system.point, system.xp, system.free_inverse()
    crossing = direction + point.z
    point.clip(clipped := xp.clone(crossing))
    crossing -= clipped
    crossing *= inverse
    if on_the_host(crossing):
        if not 0 < (indices := xp.nonzero(crossing)).shape[0] <= CROWD:
            return None
    else:
        indices = crossing.abs_().topk(min(CROWD + 1, len(crossing)), sorted=False).indices
    chosen, moves = crossing[indices] != 0, clipped[indices] - point.z[indices]
    excess = direction[indices] - moves
    harm = excess.dot(xp.where(chosen, excess / inverse[indices], 0))
    wanted = harm > point.gradient_map.dot(direction) * -HARMLESS
    if indices.shape[0] > CROWD:
        wanted &= ~chosen.all()
    if seen_to_be_zero(wanted):
        return None
    system.pin(indices, chosen, moves)
    return wanted


class DenseSystem(System):
    """The Newton system on a face, for a full inverse Hessian `H`.

    A pinned coordinate, a curved one and a group are each a row `a` of a matrix `A`, with a
    compliance `c`: 0 for a constraint, and else the inverse of the curvature along `a`. Their
    multipliers solve `(A H Aᵀ + diag c) λ = A (z + d₀ − v)`, and then `d = d₀ − H Aᵀ λ`.
    """

    xp = Torch

    def __init__(self, iterate: Iterate, matrix: InverseHessian, reach: float = 1.0) -> None:
        point = iterate.arrays.in_tensors()
        self.reach = reach  # the factor on `H`
        self.point, self.matrix, hessian = point, matrix, point.hessian()
        self.groups, self.offset, gradient = hessian.groups, iterate.residual, point.gradient_map
        if hessian.joint_curvature is not None:  # the matrix holds it, and acts from z
            gradient = torch.addcmul(gradient, hessian.joint_curvature, self.offset)
        self.unbound = matrix.times(gradient).mul_(-reach)  # d₀
        self.compliance = self.compliance_of(point, hessian)

    @staticmethod
    def compliance_of(point: PlainStep, hessian: Hessian) -> Tensor:
        """The inverse curvature of `g` in each coordinate: infinite where it has none."""
        curvature = torch.zeros_like(point.z) if hessian.diagonal is None else hessian.diagonal
        return 1 / curvature if point.free is None else torch.where(point.free, 1 / curvature, 0)

    def solve(self, wanted: Tensor | None = None) -> Tensor | None:
        held = self.compliance.isfinite()
        indices = (held if wanted is None else held & wanted).nonzero().squeeze(1)
        if not len(indices) and wanted is not None:
            return None
        if not len(indices) and self.groups is None:
            return self.unbound.clone()
        images, compliance = self.matrix.rows(indices), self.compliance[indices]  # A H
        if (groups := self.groups) is not None:
            images = torch.cat([images, self.matrix.times(groups.rows().T).T])
            compliance = torch.cat([compliance, -groups.denominators()])
        both = torch.cat([images, (self.unbound + self.offset)[None]])
        products = both[:, indices]
        if groups is not None:
            both[-1] = self.unbound + (self.point.z - self.point.v)
            products = torch.cat([products, groups.sums(both, groups.rank_one)], 1)
        diagonal = products.diagonal().add_(compliance, alpha=1 / self.reach)
        diagonal.masked_fill_(diagonal == 0, 1)  # the row of a constraint that does not bind
        # In units of its diagonal, so that pivoting does not depend on those of the weights.
        units = diagonal.abs().rsqrt_().nan_to_num_(1, 1)
        scaled = products.mul_(units)
        loads = torch.linalg.solve_ex(scaled[:-1] * units[:, None], scaled[-1]).result
        direction = torch.addmv(self.unbound, images.T, loads.mul_(units), alpha=-1)
        return torch.where(self.compliance == 0, -self.offset, direction)

    def pin(self, indices: Tensor, chosen: Tensor, moves: Tensor) -> None:
        _put(self.compliance, indices, chosen, 0.0)
        _put(self.offset, indices, chosen, -moves)

    def free_inverse(self) -> Tensor:
        return self.matrix.diagonal().mul_(self.compliance != 0)


class CompactSystem(System):
    """That system for L-BFGS: `B = D − Wᵀ M⁻¹ W` with `W = [S D; Y]` (Byrd et al., 1994).

    With `E` for `D` plus the curvature of `g` on the free coordinates, the Woodbury identity leaves
    one small system in `K = M − W E⁻¹ Wᵀ`, which is solved in float64 on the host. Pinning more
    coordinates changes it by their columns of `W`.

    Masking the pairs to the free coordinates would cost less, but takes about twice the passes: the
    masked pairs are no secants of the reduced Hessian while the support still moves.
    """

    def __init__(self, point: Iterate, pairs: Pairs, metric: Array) -> None:
        own, xp = point.arrays, point.xp
        self.point, self.xp, self.pairs, self.metric = own, xp, pairs, metric  # `D`
        hessian = own.hessian()
        self.groups, curvature, hessian.diagonal = hessian.groups, hessian.diagonal, None
        # With no curvature the share `D E⁻¹` is exactly 0 or 1, not its rounding.
        share, curved = metric / metric, curvature is not None
        if own.free is not None:
            share *= own.free
        self.inverse = share / (curvature + metric if curved else metric)  # `E⁻¹`
        if curved:
            xp.mul(metric, self.inverse, out=share)
        del curvature
        parts = self._grams(share, curved=curved)
        # `base_step` is the direction if there were no pairs and no groups.
        residual, joint = own.z - own.v, hessian.joint_curvature  # the pairs hold it, from z on
        bend = metric if joint is None else xp.sub(metric, joint, out=joint)
        self.base_step = step = xp.mul(bend, residual, out=share)
        step -= own.gradient_map
        step *= self.inverse
        step -= residual
        scaled = xp.mul(step, metric, out=residual)
        # On the device until `solve` reads them: the parts of `K`, and then those of a `pin`.
        self._unread = [*parts, pairs.steps @ scaled, pairs.changes @ step]
        self._known: np.ndarray | None = None  # `K` but for the groups, above its right-hand side

    def free_inverse(self) -> Array:
        return self.inverse

    def pin(self, indices: Array, chosen: Array, moves: Array) -> None:
        xp, columns = self.xp, self.xp.take(self.pairs.rows, indices)
        columns[0] *= self.metric[indices]
        columns = columns.reshape(-1, indices.shape[0]) * chosen
        jumps = moves - self.base_step[indices]
        self._unread = [xp.cat([columns * self.inverse[indices], jumps[None]]) @ columns.T]
        _put(self.inverse, indices, chosen, 0.0)
        _put(self.base_step, indices, chosen, moves)

    def solve(self, wanted: Array = None) -> Array:
        pairs, xp, parts, others = self.pairs, self.xp, self._unread, []
        if self.groups is not None:
            sums, totals, slacks = self._group_terms(self.groups)
            others.append(torch.cat([-sums, totals[None]]) @ (sums * slacks).T)
        if waits := wanted is not None and not on_the_host(wanted):
            others.append(wanted.to(self.metric.dtype))
        read = xp.to_host(parts + others)
        if waits and not read.pop():
            return None
        self._known = self._assembled(*read[:5]) if self._known is None else self._known + read[0]
        whole = self._known if self.groups is None else self._known + read[-1]
        if (mix := xp.solve(whole[:-1], whole[-1])) is None:
            return None
        mix = xp.to_device(mix, self.metric)
        force = pairs.steps.T @ mix[: pairs.count]
        force *= self.metric
        xp.addmv(force, pairs.changes.T, mix[pairs.count :], out=force)
        if self.groups is not None:
            self.groups.push(force, totals.addmv_(sums.T, mix).mul_(slacks))
        return xp.addcmul(self.base_step, force, self.inverse, out=force)

    def _assembled(self, *parts: np.ndarray) -> np.ndarray:
        """`K` above its right-hand side, from the three `_grams` and the two halves of that."""
        k = self.pairs.count
        whole = np.empty((2 * k + 1, 2 * k))
        whole[:k, :k], whole[-1, :k], whole[-1, k:] = parts[0], parts[3], parts[4]
        whole[:k, k:] = corner = self.pairs.cross * self.pairs.newer - parts[1]
        whole[k:-1, :k], whole[k:-1, k:] = corner.T, -parts[2]
        whole[k:-1].flat[k :: 2 * k + 1] -= 1
        return whole

    def _group_terms(self, groups: Groups) -> tuple[Tensor, Tensor, Tensor]:
        """The Sherman-Morrison terms of each group's rank-one curvature.

        With `u` for the rank-one vector and `δ` for its denominator, they are `W E⁻¹ u`,
        `⟨u, z + base_step − v⟩` and `1 / (δ − ⟨u, E⁻¹ u⟩)`.
        """
        totals = groups.sums(
            (self.point.z - self.point.v).add_(self.base_step)[None], groups.rank_one
        )[0]
        slacks = groups.slacks(bent := groups.rank_one * self.inverse)
        lower = groups.sums(self.pairs.changes, bent)
        upper = groups.sums(self.pairs.steps, bent.mul_(self.metric))
        return torch.cat([upper, lower]), totals, slacks

    def _grams(self, share: Array, *, curved: bool) -> list[Array]:
        """`S (D − D E⁻¹ D) Sᵀ`, `S D E⁻¹ Yᵀ` and `Y E⁻¹ Yᵀ`."""
        pairs, inverse, size = self.pairs, self.inverse, share.shape[0]
        steps, changes = pairs.steps, pairs.changes
        rest = self.xp.addcmul(self.metric, self.metric, share, value=-1)
        # The first is a sum over the pinned coordinates alone, and the others over the free ones.
        free = int(share.count_nonzero()) if size > WIDTH and share.is_cpu else size / 2
        if free < SPARSE * size:
            few = share.nonzero().view(-1)
            last = _product(steps, share, changes, few), _product(changes, inverse, changes, few)
            return [_product(steps, rest, steps), *last]
        if curved or free < (1 - SPARSE) * size:
            first = _product(steps, rest, steps), _product(steps, share, changes)
        else:
            few = rest.nonzero().view(-1)
            held = _product(steps, 1 - share, changes, few)
            first = _product(steps, rest, steps, few), Torch.to_device(pairs.cross, held) - held
        return [*first, _product(changes, inverse, changes)]


def _put(x: Array, indices: Array, chosen: Array, values: Array) -> None:
    x[indices] = backend(x).where(chosen, values, x[indices])


def _product(left: Array, weights: Array, right: Array, indices: Tensor | None = None) -> Array:
    """`left diag(weights) rightᵀ`, or its terms for some `indices`, with little scratch space."""
    if weights.shape[0] <= WIDTH:
        return backend(left).linear(left * weights, right)
    total, width = left.new_zeros(len(left), len(left)), WIDTH if left.is_cpu else 64 * WIDTH
    parts: Iterable[Sequence[Tensor]]
    if indices is None:
        parts = zip(*(x.split(width, -1) for x in (left, weights, right)), strict=True)
    else:
        parts = (
            [x.index_select(-1, i) for x in (left, weights, right)]
            for i in indices.split(width // 3)
        )
    for a, w, b in parts:
        total.addmm_(a * w, b.T)
    return total
