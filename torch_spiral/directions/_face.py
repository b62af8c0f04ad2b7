"""Minimises a quadratic model of the loss, plus `g`, on the face of the prox output `v`."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .._basics.scalars import all_to_host, like, seen_to_be_zero, to_device
from .._basics.slots import Groups
from .._core.penalty import Hessian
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

    @abstractmethod
    def solve(self, wanted: Tensor | None = None) -> Tensor | None:
        """The direction to the minimiser, or `None` if there is none or it is not `wanted`.

        That is a boolean on the device, to be read with whatever else the host needs.
        """

    @abstractmethod
    def pin(self, indices: Tensor, chosen: Tensor, moves: Tensor) -> None:
        """Take the `chosen` of `indices` out of the free set, after they have made `moves`."""

    @abstractmethod
    def free_inverse(self) -> Tensor:
        """Roughly the inverse of the model's diagonal, and zero where pinned."""


def minimise_on_face(point: Iterate, system: System) -> Tensor | None:
    """Return the direction from `point.z`."""
    last = first = system.solve()
    if first is None or last is None or point.free is None:
        return first
    for _ in range(ROUNDS if first.is_cpu else ROUNDS_ON_AN_ACCELERATOR):
        wanted = _pin_crossers(point, system, last)
        if wanted is None or (found := system.solve(wanted)) is None:
            break
        last = found
    if last is first:
        return first  # unclipped, so that a shorter trial is clipped less
    point.penalty.clip(last.add_(point.z), point.v)
    # Pinning many at once can turn it uphill. The first solution, shortened and clipped, descends.
    descends = torch.dot(point.gradient_map, last.sub_(point.z)) < 0
    return torch.where(descends, last, first, out=last)


def _pin_crossers(point: Iterate, system: System, direction: Tensor) -> Tensor | None:
    """Pin what crosses a kink along `direction`, and return whether another solve is worth it.

    On a CPU the answer is `None` as soon as it is not. An accelerator does all without a wait.
    """
    target = direction + point.z
    point.penalty.clip(clipped := target.clone(), point.v)
    inverse = system.free_inverse()
    crossing = target.sub_(clipped).mul_(inverse)
    if crossing.is_cpu:
        indices = crossing.nonzero().view(-1)
        if not 0 < len(indices) <= CROWD:
            return None
    else:
        indices = crossing.abs_().topk(min(CROWD + 1, len(crossing)), sorted=False).indices
    chosen = crossing.index_select(0, indices) != 0
    moves = clipped.sub_(point.z).index_select(0, indices)
    excess = direction.index_select(0, indices).sub_(moves)
    harm = torch.dot(excess, torch.where(chosen, excess / inverse.index_select(0, indices), 0))
    wanted = harm > torch.dot(point.gradient_map, direction).mul_(-HARMLESS)
    if len(indices) > CROWD:
        wanted &= ~chosen.all()
    if seen_to_be_zero(wanted):
        return None
    system.pin(indices, chosen, moves)
    return wanted


class DenseSystem(System):
    """For a full inverse Hessian `H`.

    A pinned coordinate, a curved one and a group are each a row `a` of a matrix `A`, with a
    compliance `c`: 0 for a constraint, and else the inverse of the curvature along `a`. Their
    multipliers solve `(A H Aᵀ + diag c) λ = A (z + d₀ − v)`, and then `d = d₀ − H Aᵀ λ`.
    """

    def __init__(self, point: Iterate, matrix: InverseHessian, reach: float = 1.0) -> None:
        self.reach = reach  # the factor on `H`
        self.point, self.matrix, hessian = point, matrix, point.penalty_hessian()
        self.groups, self.offset, gradient = hessian.groups, point.residual, point.gradient_map
        if hessian.joint_curvature is not None:  # the matrix holds it, and acts from z
            gradient = torch.addcmul(gradient, hessian.joint_curvature, self.offset)
        self.unbound = matrix.times(gradient).mul_(-reach)  # d₀
        self.compliance = self.compliance_of(point, hessian)

    @staticmethod
    def compliance_of(point: Iterate, hessian: Hessian) -> Tensor:
        """Of each coordinate; infinite where `g` neither pins nor bends it."""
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
            both[-1] = self.unbound + self.point.residual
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
    """For L-BFGS, whose Hessian is `B = D − Wᵀ M⁻¹ W` with `W = [S D; Y]` (Byrd et al., 1994).

    With `E` for `D` plus the curvature of `g` on the free coordinates, the Woodbury identity leaves
    one small system in `K = M − W E⁻¹ Wᵀ`, which is solved in float64 on the host. Pinning more
    coordinates changes it by their columns of `W`.

    Masking the pairs to the free coordinates would cost less, but takes about twice the passes: the
    masked pairs are no secants of the reduced Hessian while the support still moves.
    """

    def __init__(self, point: Iterate, pairs: Pairs, metric: Tensor) -> None:
        self.point, self.pairs, self.metric = point, pairs, metric  # `D`
        hessian = point.penalty_hessian()
        self.groups, curvature, free = hessian.groups, hessian.diagonal, point.free
        # With no curvature the share `D E⁻¹` is exactly 0 or 1, not its rounding.
        share = torch.ones_like(metric) if free is None else free.to(metric.dtype)
        self.inverse = share / (metric if curvature is None else curvature.add_(metric))  # `E⁻¹`
        if curvature is not None:
            torch.mul(metric, self.inverse, out=share)
        curved, hessian.diagonal, curvature = curvature is not None, None, None  # to free it
        parts = self._grams(share, curved=curved)
        # `base_step` is the direction if there were no pairs and no groups.
        residual, joint = point.residual, hessian.joint_curvature  # the pairs hold it, from z on
        own = metric if joint is None else torch.sub(metric, joint, out=joint)
        self.base_step = torch.mul(own, residual, out=share)
        self.base_step.sub_(point.gradient_map).mul_(self.inverse).sub_(residual)
        scaled = torch.mul(self.base_step, metric, out=residual)
        parts += [(pairs.steps @ scaled)[None], (pairs.changes @ self.base_step)[None]]
        # On the device until `solve` reads them: the parts of `K`, and then those of a `pin`.
        self._unread = torch.cat(parts)
        self._known: np.ndarray | None = None  # `K` but for the groups, above its right-hand side

    def free_inverse(self) -> Tensor:
        return self.inverse

    def pin(self, indices: Tensor, chosen: Tensor, moves: Tensor) -> None:
        columns = self.pairs.rows.index_select(2, indices)
        columns[0].mul_(self.metric.index_select(0, indices))
        columns = columns.flatten(0, 1).mul_(chosen)
        jumps = moves - self.base_step.index_select(0, indices)
        scaled = columns * self.inverse.index_select(0, indices)
        self._unread = torch.cat([scaled, jumps[None]]) @ columns.T
        _put(self.inverse, indices, chosen, 0.0)
        _put(self.base_step, indices, chosen, moves)

    def solve(self, wanted: Tensor | None = None) -> Tensor | None:
        pairs, parts = self.pairs, [self._unread]
        if self.groups is not None:
            sums, totals, slacks = self._group_terms(self.groups)
            parts.append(torch.cat([-sums, totals[None]]) @ (sums * slacks).T)
        if wanted is not None:
            parts.append(wanted.to(self.metric.dtype))
        own, *others = all_to_host(parts)
        if wanted is not None and not others.pop():
            return None
        self._known = self._assembled(own) if self._known is None else self._known + own
        whole = sum(others, self._known)
        matrix, products = whole[:-1], whole[-1]
        # By torch: NumPy's BLAS has threads of its own, which would spin against those of torch.
        mix, failure = torch.linalg.solve_ex(torch.from_numpy(matrix), torch.from_numpy(products))
        if failure:
            return None
        mix = like(mix, self.metric)
        of_steps, of_changes = mix.view(2, -1)
        force = (
            torch.mv(pairs.steps.T, of_steps).mul_(self.metric).addmv_(pairs.changes.T, of_changes)
        )
        if self.groups is not None:
            self.groups.push(force, totals.addmv_(sums.T, mix).mul_(slacks))
        return torch.addcmul(self.base_step, force, self.inverse, out=force)

    def _assembled(self, parts: np.ndarray) -> np.ndarray:
        """`K` above its right-hand side, from the three `_grams` and the two halves of that."""
        k = len(self.pairs)
        whole = np.empty((2 * k + 1, 2 * k))
        whole[:k, :k], whole[-1] = parts[:k], parts[3 * k :].ravel()
        np.negative(parts[k : 3 * k], out=whole[:-1, k:])
        whole[:k, k:] += self.pairs.cross * self.pairs.newer
        whole[k:-1, :k] = whole[:k, k:].T
        whole[k:-1].flat[k :: 2 * k + 1] -= 1
        return whole

    def _group_terms(self, groups: Groups) -> tuple[Tensor, Tensor, Tensor]:
        """The Sherman-Morrison terms of each group's rank-one curvature.

        With `u` for the rank-one vector and `δ` for its denominator, they are `W E⁻¹ u`,
        `⟨u, z + base_step − v⟩` and `1 / (δ − ⟨u, E⁻¹ u⟩)`.
        """
        totals = groups.sums(self.point.residual.add_(self.base_step)[None], groups.rank_one)[0]
        slacks = groups.slacks(bent := groups.rank_one * self.inverse)
        lower = groups.sums(self.pairs.changes, bent)
        upper = groups.sums(self.pairs.steps, bent.mul_(self.metric))
        return torch.cat([upper, lower]), totals, slacks

    def _grams(self, share: Tensor, *, curved: bool) -> list[Tensor]:
        """`S (D − D E⁻¹ D) Sᵀ`, `S D E⁻¹ Yᵀ` and `Y E⁻¹ Yᵀ`."""
        pairs, inverse, size = self.pairs, self.inverse, len(share)
        steps, changes = pairs.steps, pairs.changes
        rest = torch.addcmul(self.metric, self.metric, share, value=-1)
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
            first = _product(steps, rest, steps, few), to_device(pairs.cross, held) - held
        return [*first, _product(changes, inverse, changes)]


def _put(x: Tensor, indices: Tensor, chosen: Tensor, values: Tensor | float) -> None:
    x.index_copy_(0, indices, torch.where(chosen, values, x.index_select(0, indices)))


def _product(left: Tensor, weights: Tensor, right: Tensor, indices: Tensor | None = None) -> Tensor:
    """`left diag(weights) rightᵀ`, or its terms for some `indices`, with little scratch space."""
    if len(weights) <= WIDTH:
        return F.linear(left * weights, right)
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
