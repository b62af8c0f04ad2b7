"""Minimises an L-BFGS model of the loss, plus `g`, on the face of the prox output `v`.

The model's Hessian is `B = D − Wᵀ M⁻¹ W` with `W = [S D; Y]` (Byrd, Nocedal and Schnabel, 1994).
With `E` for `D` plus the curvature of `g` on the free coordinates, the Woodbury identity leaves one
small system, in `K = M − W E⁻¹ Wᵀ`. Pinning more coordinates changes it by their columns of `W`.

Masking the pairs to the free coordinates would cost less, but takes about twice the passes: the
masked pairs are no secants of the reduced Hessian while the support still moves.
"""

import torch
from torch import Tensor

from .._core.penalty import Groups
from .._core.point import Iterate
from .._core.scalars import dot
from ._pairs import Pairs

ROUNDS = 4  # of pinning what crosses a kink and solving again for the rest
# Another round is not worth its time if clipping costs less than this share of the step's gain,
HARMLESS = 0.02
# or if more coordinates than this cross: a few pairs say too little about so many.
CROWD = 1000


def minimise_on_face(point: Iterate, pairs: Pairs, diagonal: Tensor, scale: float) -> Tensor | None:
    """Return the direction from `point.z`, for `D = scale diagonal`."""
    system = _System(point, pairs, diagonal, scale)
    direction = system.solve()
    if direction is None or point.free is None or not system.pin_crossers(direction):
        return direction  # unclipped, so that a shorter trial is clipped less
    for more in reversed(range(ROUNDS - 1)):
        if (direction := system.solve()) is None:
            return None
        if not (more and system.pin_crossers(direction)):
            break
    point.penalty.clip(direction.add_(point.z), point.v)
    if dot(point.gradient_map, direction.sub_(point.z)) < 0:
        return direction
    # Pinning many at once can turn it uphill. The first solution, shortened and clipped, descends.
    del system, direction
    return _System(point, pairs, diagonal, scale).solve()


class _System:
    """`K` and its right-hand side, in float64 on the host, and the way from there to a step."""

    def __init__(self, point: Iterate, pairs: Pairs, diagonal: Tensor, scale: float) -> None:
        self.point, self.pairs, self.diagonal, self.scale = point, pairs, diagonal, scale
        hessian, metric = point.penalty_hessian(), diagonal * scale
        self.groups, curvature = hessian.groups, hessian.diagonal
        self.inverse = (metric.clone() if curvature is None else curvature.add_(metric)).pow_(-1)
        if point.free is not None:
            self.inverse.mul_(point.free)
        self.matrix = self._matrix(metric, curved=curvature is not None)
        if hessian.joint_curvature is not None:  # the pairs hold it, and they act from z
            metric.sub_(hessian.joint_curvature)
        # `base_step` is the direction if there were no pairs and no groups.
        residual = point.residual
        self.base_step = (
            metric.mul_(residual).sub_(point.gradient_map).mul_(self.inverse).sub_(residual)
        )
        upper = pairs.steps @ torch.mul(self.base_step, diagonal, out=residual).mul_(scale)
        self.products = _on_host(torch.cat([upper, pairs.changes @ self.base_step]))

    def pin_crossers(self, direction: Tensor) -> bool:
        """Pin what crosses a kink along `direction`, and return true, if that is worth a round."""
        point, target = self.point, direction + self.point.z
        point.penalty.clip(target, point.v)
        excess = torch.add(direction, point.z).sub_(target).mul_(self.inverse)
        indices = excess.bool().nonzero().squeeze(1)
        if not 0 < len(indices) <= CROWD:
            return False
        moves = target[indices] - point.z[indices]
        excess = direction[indices] - moves
        harm = self.scale * dot(excess, excess * self.diagonal[indices])
        if harm <= -HARMLESS * dot(point.gradient_map, direction):
            return False
        self._pin(indices, moves)
        return True

    def _pin(self, indices: Tensor, moves: Tensor) -> None:
        """Take coordinates out of the free set, after they have made `moves`."""
        columns = self.pairs.rows[..., indices]
        columns[0].mul_(self.diagonal[indices] * self.scale)
        columns = columns.flatten(0, 1)
        self.products += _on_host(columns @ (moves - self.base_step[indices]))
        self.matrix += _on_host((columns * self.inverse[indices]) @ columns.T)
        self.inverse.index_fill_(0, indices, 0)
        self.base_step.index_copy_(0, indices, moves)

    def solve(self) -> Tensor | None:
        """The direction to the minimiser, or `None` if there is none."""
        matrix, products, k = self.matrix, self.products, len(self.pairs)
        if self.groups is not None:
            sums, totals, slack = self._group_terms(self.groups)
            matrix = matrix - _on_host((sums * slack) @ sums.T)
            products = products + _on_host(sums @ (totals * slack))
        mix, failure = torch.linalg.solve_ex(matrix, products)
        if failure:
            return None
        mix = mix.to(self.base_step)
        force = torch.mv(self.pairs.steps.T, mix[:k] * self.scale).mul_(self.diagonal)
        force.addmv_(self.pairs.changes.T, mix[k:])
        if self.groups is not None:
            self.groups.push(force, totals.addmv_(sums.T, mix).mul_(slack))
        return torch.addcmul(self.base_step, force, self.inverse, out=force)

    def _group_terms(self, groups: Groups) -> tuple[Tensor, Tensor, Tensor]:
        """The Sherman-Morrison terms of each group's rank-one curvature.

        With `u` for the rank-one vector and `δ` for its denominator, they are `W E⁻¹ u`,
        `⟨u, z + base_step − v⟩` and `1 / (δ − ⟨u, E⁻¹ u⟩)`.
        """
        totals = groups.sums(self.point.residual.add_(self.base_step)[None], groups.rank_one)[0]
        slacks = groups.slacks(bent := groups.rank_one * self.inverse)
        lower = groups.sums(self.pairs.changes, bent)
        upper = groups.sums(self.pairs.steps, bent.mul_(self.diagonal).mul_(self.scale))
        return torch.cat([upper, lower]), totals, slacks

    def _matrix(self, metric: Tensor, *, curved: bool) -> Tensor:
        """`K` without the groups."""
        pairs, k = self.pairs, len(self.pairs)
        # With no curvature the share is exactly 0 or 1, not its rounding.
        share = metric * self.inverse if curved else self.inverse.sign()
        rest = torch.addcmul(metric, metric, share, value=-1)
        grams = metric.new_zeros(3, k, k)
        ss, sy, yy = grams
        factors = pairs.steps, pairs.changes, rest, share, self.inverse
        width = max(len(metric) // k, 8192)  # so a large problem's scratch is about one vector
        for s, y, held, free, inverse in zip(*(x.split(width, -1) for x in factors), strict=True):
            scaled = s * held
            ss.addmm_(scaled, s.T)
            sy.addmm_(torch.mul(s, free, out=scaled), y.T, alpha=-1)
            yy.addmm_(torch.mul(y, inverse, out=scaled), y.T, alpha=-1)
            del scaled
        ss, sy, yy = _on_host(grams)
        sy += torch.from_numpy(pairs.cross * pairs.newer)
        yy.diagonal().sub_(1)
        return torch.cat([torch.cat([ss, sy], 1), torch.cat([sy.T, yy], 1)])


def _on_host(x: Tensor) -> Tensor:
    # As a tensor: NumPy's BLAS has threads of its own, which would spin against those of torch.
    return x.cpu().double()
