"""The prox of total variation along one dimension, exactly, for all lines of a tensor at once."""

import torch
import torch.nn.functional as F
from torch import Tensor

from .._basics.scalars import epsilon

EAGER_ROUNDS = 60  # that mend all faults at once; later ones mend one a row, which cannot cycle


def denoise_lines(
    x: Tensor, amount: float, dim: int, signs: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The exact prox along `dim`, and the sign of its jump after each entry, from a guess of those.

    Given the signs, each flat run is its mean, shifted by `amount` for the jump at either end. They
    are right if each jump has its sign, and the running sum of the shifts stays within `amount`.
    """
    moved = x.movedim(dim, -1)
    rows = moved.reshape(-1, x.shape[dim])
    if signs is None:
        jumps = F.pad(rows.diff(), (0, 1))
        signs = jumps.sign() * (jumps.abs() > amount)
    slack = (
        amount + 4 * epsilon(x) * (amount + rows.abs().amax(1, keepdim=True)) * len(rows.T) ** 0.5
    )
    index = torch.arange(rows.shape[1], device=x.device).expand_as(rows)
    for attempt in range(EAGER_ROUNDS + 4 * rows.shape[1]):
        before = F.pad(signs[:, :-1], (1, 0))
        run, is_jump = (before != 0).cumsum(1), signs != 0
        # From the run's first entry, so that an offset costs no digits.
        base = rows.gather(1, (index * (before != 0)).cummax(1).values)
        sums = torch.zeros_like(rows).scatter_add_(1, run, rows - base + amount * (signs - before))
        counts = torch.zeros_like(rows).scatter_add_(1, run, torch.ones_like(rows))
        shift = (sums / counts).gather(1, run)
        w, tension = base + shift, (shift - (rows - base)).cumsum(1)
        wrong = F.pad(w.diff(), (0, 1)) * signs < 0
        excess = (tension.abs() - slack).masked_fill_(is_jump, 0)
        excess[:, -1] = 0
        worst = torch.zeros_like(rows).scatter_reduce_(1, run, excess, "amax").gather(1, run)
        faults = wrong | ((excess > 0) & (excess == worst))
        if not faults.any():
            break
        if attempt >= EAGER_ROUNDS:
            faults &= faults.cumsum(1) == 1
        signs = torch.where(faults, tension.sign() * ~is_jump, signs)
    return w.view(moved.shape).movedim(-1, dim), signs
