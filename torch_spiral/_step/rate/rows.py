"""The work on a table with sparse gradients, at a cost that does not grow with its rows.

As in `torch.optim.SparseAdam`, only the rows that a batch has used take a step. Each has a mean of
its own, which ages when the row is used, and one mean square for all its entries.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..member import Member
from . import averaging, distance
from .preconditioner import SQUARES_WEIGHT
from .state import ROW_KEYS, finite, gather
from .turn import Measures, Turn


class Rows:
    """One table, with the methods of a `Pack`."""

    scratch_size = 0

    def __init__(self, members: Sequence[Member], numbers: dict[str, Tensor]) -> None:
        self._numbers = numbers
        for key in ("momentum", "start", "measured", *ROW_KEYS):
            gather(members, key)

    def step(
        self, members: Sequence[Member], counts: Sequence[int], turn: Turn, scratch: Tensor
    ) -> Measures | None:
        """Move the rows that have a gradient."""
        (member,) = members
        state, live, given = member.state, turn.live, member.gradient
        assert given is not None
        sparse = (given if given.is_sparse else given.to_sparse(1)).coalesce()
        used, keys = sparse.indices()[0], ("momentum", *ROW_KEYS, *["remainder"] * member.is_half)
        rows = {key: state[key].index_select(0, used) for key in keys}
        held = member.weights.index_select(0, used)
        exact = held.to(member.dtype) + rows.get("remainder", 0)
        weights = finite(exact).flatten(1)
        gradients = (sparse.values().flatten(1) * turn.sign).nan_to_num_(0, 0, 0)

        square = gradients.square().mean(1)
        weight = (2 / (rows["row_steps"].add_(live) + 1)).clamp_(min=SQUARES_WEIGHT).mul_(live)
        mean = rows["squares"].lerp_(square, weight)
        scale = square.clamp_(min=torch.finfo(square.dtype).tiny).maximum(mean).rsqrt_()
        directions, found = gradients * scale.unsqueeze(1), None
        if turn.measures:
            found = self._measure(member, used, rows, gradients, directions, weights, live)

        def capped(move: Tensor) -> Tensor:
            return (turn.max_lr / move.square().mean(1, keepdim=True).sqrt_()).clamp_(max=1)

        lead = averaging.lead_at(rows["row_age"], self._numbers["distance"])
        shares = averaging.mix(rows["row_age"], rows["row_lead"], lead, live)
        by = averaging.Coefficients(*turn.by[:2], *((x * live).unsqueeze(1) for x in shares))
        cap = capped if member.settings.max_lr else None
        move = averaging.advance(directions, weights, rows["momentum"].flatten(1), by, cap)
        held.copy_(exact.add_(move.view(exact.shape)))
        if member.is_half:
            rows["remainder"] = finite(exact.sub_(held))
        member.weights.index_copy_(0, used, held)
        for key, values in rows.items():
            state[key].index_copy_(0, used, values)
        return found

    def cut(self, factors: Tensor) -> None:
        """Leave the rows' means as they are: they are young already, and they are many."""

    def _measure(
        self,
        member: Member,
        used: Tensor,
        rows: dict[str, Tensor],
        gradients: Tensor,
        directions: Tensor,
        weights: Tensor,
        live: Tensor,
    ) -> Measures:
        """The sample is each row's first entry. Its sum of gradients fades when it is next used."""
        numbers, columns = self._numbers, gradients.shape[1]
        sampled, fade = gradients[:, 0], 1 - distance.SUM_WEIGHT
        way = member.state["start"].index_select(0, used) - weights[:, 0]
        now = member.state["measured"].view(1).add_(live)
        old = rows["gradient_sum"] * fade ** (now - rows["summed_at"])
        new = old + sampled * numbers["distance"].square() * distance.SUM_WEIGHT
        rows["gradient_sum"].lerp_(new, live)
        rows["summed_at"].lerp_(now, live)
        zero = torch.zeros_like(live)
        return Measures(*[zero] * len(Measures._fields))._replace(
            gradient_way=columns * (sampled * way).sum() + zero,
            spread=fade * numbers["spread"] + columns * (new.abs() - old.abs()).sum(),
            descent=(gradients * directions).sum() + zero,
            radial=(gradients * weights).sum() + zero,
        )
