"""Semismooth Newton directions, without a matrix."""

import math

import numpy as np
import torch

from .._basics.arrays import Torch
from .._basics.checks import integer
from .._basics.scalars import norm
from .._core.point import Iterate, Point
from ._base import Direction, Probes

SHIFT = 0.1  # times the residual over ‖z‖, which keeps a step within ten times ‖z‖
COARSEST = 0.1  # the relative accuracy of a solve far from the solution


class Newton(Direction):
    """Solves `(J + μ) d = −r` by GMRES, where `J` is the Jacobian of the residual `r`.

    `μ` and the accuracy of the solve vanish with `r`, which keeps the rate superlinear. A product
    with `J` takes a Hessian-vector product: a difference of two gradients, at the cost of one pass.
    An iteration spends at most `max_products` of them.
    """

    def __init__(self, max_products: int = 50) -> None:
        self.max_products = integer("max_products", max_products, 1)

    def propose(self, point: Point) -> Probes:
        point = Iterate.of(point)
        eps, size = point.evaluation.eps, max(point.evaluation.size, norm(point.v))
        length = norm(point.gradient_map)
        if not (length and size):
            return None
        spacing, damping = math.sqrt(eps) * size, SHIFT * length / size
        accuracy = min(max(math.sqrt(point.gap / size) / 10, math.sqrt(eps)), COARSEST)
        most = min(self.max_products, len(point.z))
        basis = point.z.new_empty(most + 1, len(point.z))
        basis[0] = point.gradient_map / -length
        projected, target = np.zeros((most + 1, most)), np.eye(most + 1)[0] * length
        mix = np.zeros(0)
        for k in range(1, most + 1):
            nearby = yield torch.add(point.z, basis[k - 1], alpha=spacing)
            if nearby is None:
                break
            image = ((Iterate.of(nearby).gradient_map - point.gradient_map) / spacing).add_(
                basis[k - 1], alpha=damping
            )
            for _ in range(2):  # once is not enough to stay orthogonal
                overlap = basis[:k] @ image
                image -= overlap @ basis[:k]
                projected[:k, k - 1] += Torch.to_host([overlap])[0]
            projected[k, k - 1] = rest = norm(image)
            if not math.isfinite(rest):
                break
            system = projected[: k + 1, :k]
            mix = np.linalg.lstsq(system, target[: k + 1], rcond=None)[0]
            if not rest or np.linalg.norm(system @ mix - target[: k + 1]) <= accuracy * length:
                break
            basis[k] = image / rest
        return Torch.to_device(mix, point.z) @ basis[: len(mix)] if len(mix) else None
