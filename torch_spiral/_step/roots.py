"""The inverse square roots of a preconditioner's covariances."""

import math

import torch
from torch import Tensor

DAMPING = 1e-4  # of a block's norm, so that no direction is amplified over 100 times another
ROOT_ACCURACY = 0.98  # each eigenvalue comes at least so close to its inverse root


def inverse_root(covariance: Tensor, floor: float | Tensor, damping: float = DAMPING) -> Tensor:
    """The damped inverse square root of each block, in units of its tensor's mean variance.

    The dimensions are the tensors, their blocks, and the two of a block. To each eigenvalue it adds
    `floor` times that mean, and `damping` times the norm of its block. A tensor has a `floor` for
    each block.

    It is Newton and Schulz's coupled iteration, with Chen and Chow's scaling (2014). Unlike an
    eigendecomposition it is batched on every device, does not wait for it, and cannot fail.
    """
    mean = covariance.diagonal(dim1=2, dim2=3).mean((1, 2)).view(-1, 1, 1, 1)
    matrix = (covariance / mean.add_(torch.finfo(mean.dtype).tiny)).flatten(0, 1)
    bound = torch.linalg.vector_norm(matrix, dim=(1, 2), keepdim=True).add_(floor / damping)
    # What has faded away must be exactly zero, since subnormal numbers make a CPU crawl.
    matrix.div_(bound).mul_(matrix.abs().gt_(DAMPING**3))
    identity = torch.eye(matrix.shape[1], dtype=matrix.dtype, device=matrix.device)
    # Products in TF32 or bfloat16 round their inputs, and a negative eigenvalue would blow up.
    rounding = torch.linalg.vector_norm((matrix @ identity).sub_(matrix), dim=(1, 2), keepdim=True)
    root = matrix.addcmul_(identity, rounding.mul_(2).clamp_(min=damping)).div_(1 + damping)
    # `least` is the least singular value of `inverse @ matrix^½`.
    least, inverse = math.sqrt(damping / (1 + damping)), None
    while least < ROOT_ACCURACY:
        scale = math.sqrt(3 / (1 + least + least**2))
        linear, cubic = 1.5 * scale, -0.5 * scale**3
        if inverse is None:
            inverse = factor = torch.add(identity * linear, root, alpha=cubic)
        else:
            factor = torch.baddbmm(identity, inverse, root, beta=linear, alpha=cubic)
            inverse = factor @ inverse
        if (least := linear * least + cubic * least**3) < ROOT_ACCURACY:
            root = root @ factor
    assert inverse is not None
    return inverse.mul_(bound.mul_(1 + damping).rsqrt_()).view(covariance.shape)
