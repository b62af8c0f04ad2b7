"""The linear system of a Newton step on the subproblem: `B + G + Jᵀ diag(roots)² J`."""

import math

import torch
from torch import Tensor

from .._basics.scalars import dot
from .band import Band
from .blocks import Dense, Sparse
from .envelopes import Linear
from .hessian import Hessian
from .jacobian import FEW, Jacobian

MOST_PRODUCTS = 500  # in one solve by conjugate gradients


class Newton:
    """It factors all that is formed, and leaves the rest to conjugate gradients."""

    def __init__(
        self,
        hessian: Hessian,
        jacobian: Jacobian,
        roots: Tensor,
        regularizer: tuple[Tensor, Linear | None],  # the diagonal of `G`, and all of it
    ) -> None:
        self._hessian, self._jacobian, self._roots = hessian, jacobian, roots
        self._diagonal, self._whole = regularizer
        dense, sparse = [], []
        for rows, block in jacobian.parts:
            own = roots[rows]
            if isinstance(block, Dense):
                active = own.nonzero()[:, 0]
                dense.append(block.matrix.index_select(0, active).mul_(own[active, None]))
            elif isinstance(block, Sparse):
                sparse.append(block.with_entries(block.entries * own[:, None]))
        self._is_exact = jacobian.is_factored and not self._whole
        if len(self._diagonal) <= FEW and not sparse:
            self._precondition = _by_triangle(
                [*dense, self._diagonal.sqrt().diag(), hessian.root()]
            )
        else:
            band = Band(hessian.base + self._diagonal, sparse, jacobian.ordering)
            self._precondition = _by_woodbury(band, dense, *hessian.low_rank)

    def times(self, step: Tensor) -> Tensor:
        """The product with the system's matrix."""
        rows = self._jacobian.transposed(self._jacobian.times(step) * self._roots * self._roots)
        bend = self._whole(step) if self._whole else self._diagonal * step
        return self._hessian.times(step) + rows + bend

    def solve(self, right: Tensor, accuracy: float) -> Tensor:
        """The solution, to a relative `accuracy` unless the factors give it at once."""
        direction = image = self._precondition(right)
        if self._is_exact:
            return image
        x, residual, size = torch.zeros_like(right), right, dot(right, image)
        goal = accuracy * accuracy * size
        for _ in range(MOST_PRODUCTS):
            product = self.times(direction)
            if not 0 < (curvature := dot(direction, product)) < math.inf:
                break
            length = dot(residual, direction) / curvature
            x, residual = x + length * direction, residual - length * product
            image = self._precondition(residual)
            if not dot(residual, image) > goal:
                break
            direction = image - dot(image, product) / curvature * direction
        return x if x.any() else image


def _by_triangle(rows: list[Tensor]) -> Linear:
    """The inverse of `Aᵀ A`. The triangle of `A` has the root of that matrix's condition number."""
    triangle = torch.linalg.qr(torch.cat(rows), mode="r").R
    return lambda right: torch.cholesky_solve(right[:, None], triangle, upper=True)[:, 0]


def _by_woodbury(band: Band, dense: list[Tensor], added: Tensor, removed: Tensor) -> Linear:
    """The inverse of the band plus `aᵀ a` for the `dense` and `added` rows, less that of others."""
    if sum(map(len, dense)) > added.shape[1]:
        dense = [torch.linalg.qr(torch.cat(dense), mode="r").R]
    if not len(rows := torch.cat([*dense, added, removed])):
        return lambda right: band.solve(right[:, None])[:, 0]
    images, signs = band.solve(rows.T), torch.ones_like(rows[:, 0])
    signs[len(rows) - len(removed) :] = -1
    small = rows @ images
    units = (small.diagonal() + 1).rsqrt()
    small.diagonal().add_(signs)
    *factors, _ = torch.linalg.lu_factor_ex(small * units * units[:, None])

    def solve(right: Tensor) -> Tensor:
        first = band.solve(right[:, None])[:, 0]
        mix = torch.linalg.lu_solve(*factors, (rows @ first * units)[:, None])[:, 0]
        return torch.addmv(first, images, mix * units, alpha=-1)

    return solve
