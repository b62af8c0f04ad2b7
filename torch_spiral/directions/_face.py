"""Minimises an L-BFGS model of the loss, plus `g`, on the face of the prox output `v`.

The model's Hessian is `B = D − Wᵀ M⁻¹ W` with `W = [S D; Y]` (Byrd, Nocedal and Schnabel, 1994).
With `E` for `D` plus the curvature of `g` on the free coordinates, the Woodbury identity leaves one
small system, in `K = M − W E⁻¹ Wᵀ`.

Masking the pairs to the free coordinates would cost a third as much, but takes about twice the
passes: the masked pairs are no secants of the reduced Hessian while the support still moves.
"""

import numpy as np
import torch
from torch import Tensor

from .._point import Point
from .._scalars import dot, epsilon
from ._pairs import Pairs, to_device, to_host

ROUNDS = 4  # of pinning what crosses a kink and solving again for the rest
CHUNK = 8192  # columns at a time, so that no copy of the whole memory is made


def minimise_on_face(point: Point, pairs: Pairs, metric: Tensor) -> Tensor | None:
    """Return the direction from `point.z`."""
    if not point._penalty.pieces:
        return pairs.solve(point._pull, metric).neg_()
    system, free = _System(point, pairs, metric), point._free
    first = target = point.v
    for attempt in range(ROUNDS):
        try:
            solved = system.solve(target, free)
        except np.linalg.LinAlgError:
            return None
        first = first if attempt else solved
        if free is None:
            return solved.sub_(point.z)
        target = point._penalty.clip(solved, point.v, point._free)
        crossed = (target != solved).nonzero().squeeze(1)
        if not len(crossed) or attempt == ROUNDS - 1:
            break
        free = free.index_fill(0, crossed, False)
        system.pin(crossed)
    direction = target.sub_(point.z)
    # Pinning many at once can turn it uphill. The first solution, shortened and clipped, descends.
    return direction if dot(point._pull, direction) < 0 else first.sub_(point.z)


class _System:
    """`K`, and what is needed to go from its solution to a point."""

    def __init__(self, point: Point, pairs: Pairs, metric: Tensor) -> None:
        self.point, self.metric = point, metric
        self.steps, self.changes = pairs.steps, pairs.changes
        self.hessian = point._hessian()
        if self.hessian.diagonal is None:
            self.inverse = metric.reciprocal()
        else:
            self.inverse = self.hessian.diagonal.add_(metric).reciprocal_()
        if point._free is not None:
            self.inverse.mul_(point._free)
        k = len(pairs)
        grams = metric.new_zeros(3, k, k)
        for start in range(0, len(metric), CHUNK):
            part = slice(start, start + CHUNK)
            s, y, d, inverse = (
                self.steps[:, part],
                self.changes[:, part],
                metric[part],
                self.inverse[part],
            )
            rest = d * (1 - d * inverse)
            if self.hessian.diagonal is None and point._free is not None:
                rest.mul_(inverse == 0)  # exactly zero on free coordinates, not rounding
            grams[0].addmm_(s * rest, s.T)
            scaled = y * inverse
            grams[2].addmm_(scaled, y.T)
            grams[1].addmm_(s, scaled.mul_(d).T)
        ss, sy, yy = to_host(grams)
        self.matrix = np.empty((2 * k, 2 * k))
        self.matrix[:k, :k], self.matrix[k:, k:] = ss, -yy - np.eye(k)
        self.matrix[:k, k:] = pairs.cross * pairs.newer - sy
        self.matrix[k:, :k] = self.matrix[:k, k:].T

    def pin(self, indices: Tensor) -> None:
        """Take coordinates out of the free set."""
        for part in indices.split(CHUNK):
            rows = self._columns(part)
            self.matrix += to_host((rows * self.inverse[part]) @ rows.T)
        self.inverse.index_fill_(0, indices, 0)

    def solve(self, held: Tensor, free: Tensor | None) -> Tensor:
        """The minimiser whose pinned coordinates are those of `held`."""
        point, k = self.point, len(self.steps)
        matrix, slack = self._with_groups()
        force = point.residual.mul_(self.metric).sub_(point._pull)
        if self.hessian.tension is not None:  # the pairs hold this curvature, and they act from z
            force.addcmul_(self.hessian.tension, point.residual, value=-1)
        offset = held - point.v
        if free is not None:
            offset.masked_fill_(free, 0)
        offset = self._respond(force, offset, slack)
        move = torch.sub(offset, point.residual, out=force)
        lower = self.changes @ move
        products = to_host(torch.cat([self.steps @ move.mul_(self.metric), lower]))
        mix = to_device(np.linalg.solve(matrix, products), held)
        force = torch.mv(self.steps.T, mix[:k], out=move).mul_(self.metric)
        offset += self._respond(force.addmv_(self.changes.T, mix[k:]), None, slack)
        solved = offset.add_(point.v)
        return solved if free is None else torch.where(free, solved, held, out=solved)

    def _columns(self, part: Tensor | slice) -> Tensor:
        """Columns of `W`."""
        return torch.cat([self.steps[:, part] * self.metric[part], self.changes[:, part]])

    def _with_groups(self) -> tuple[np.ndarray, Tensor | None]:
        """`K` with the rank-one term of each group, and the Sherman-Morrison factors of those."""
        bend, group, give = self.hessian.bend, self.hessian.group, self.hessian.give
        if bend is None or group is None or give is None:
            return self.matrix, None
        bent = bend * self.inverse
        rest = give.index_add(0, group, bend * bent, alpha=-1)
        rest = torch.where(give > 0, rest.clamp(min=16 * epsilon(rest)), rest)
        slack = torch.where(rest != 0, 1 / rest, 0)
        sums = bent.new_zeros(len(self.matrix), len(give))
        for start in range(0, len(bent), CHUNK):
            part = slice(start, start + CHUNK)
            sums.index_add_(1, group[part], self._columns(part).mul_(bent[part]))
        return self.matrix - to_host((sums * slack) @ sums.T), slack

    def _respond(self, force: Tensor, offset: Tensor | None, slack: Tensor | None) -> Tensor:
        """`E⁻¹ force` on the free coordinates while the pinned ones move by `offset`; in place."""
        result = (
            force.mul_(self.inverse) if offset is None else offset.addcmul_(force, self.inverse)
        )
        bend, group = self.hessian.bend, self.hessian.group
        if slack is not None and bend is not None and group is not None:
            load = torch.zeros_like(slack).index_add_(0, group, bend * result).mul_(slack)
            result.addcmul_(load[group].mul_(bend), self.inverse)
        return result
