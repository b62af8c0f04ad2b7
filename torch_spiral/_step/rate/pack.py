"""The work on the entries of tensors with dense gradients, done on several of them at once."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.linalg import vector_norm

from ..member import Member, own, real
from ..sharded.layout import local
from . import averaging, distance, lag, proximal
from .averaging import Coefficients
from .preconditioner import Preconditioner
from .spans import Spans, owners, sums
from .state import SAMPLED_KEYS, gather
from .turn import Measures, Turn


class Pack:
    """Tensors on one device, whose states are views of long vectors that it holds."""

    def __init__(self, members: Sequence[Member], numbers: dict[str, Tensor]) -> None:
        spans = self._spans = Spans(members)
        self._numbers = numbers
        self._momentum = gather(members, "momentum", spans.lengths).view(-1, spans.width)
        self._start, self._sum, self._recent = (gather(members, key) for key in SAMPLED_KEYS)
        entries = [member.shape.numel() for member in members]
        self._entries = self._start.new_tensor(entries)
        self._samples = [len(local(member.state["start"])) for member in members]
        self._sample_owners = owners(self._samples, self._sum.device)
        self._per_sample = self._entries / self._sum.new_tensor([*map(distance.samples, entries)])
        self._prepare(members)

    @property
    def scratch_size(self) -> int:
        """The entries of scratch memory that a step needs."""
        return 4 * self._momentum.numel()

    def step(
        self, members: Sequence[Member], counts: Sequence[int], turn: Turn, scratch: Tensor
    ) -> Measures | None:
        """Move the members, which have taken so many steps with this one."""
        spans, found = self._spans, None
        directions, raw, *spare = scratch[: self.scratch_size].view(4, -1, spans.width).unbind()
        self._read_gradients(members, turn, directions, spare[0])
        if turn.measures:
            raw.copy_(directions)
        self._whiten(members, directions, spare, turn)
        scale, weights = self._normalise(directions, turn), None
        if turn.measures or any(m.decays or m.settings.decay for m in members):
            weights = self._read_weights(members, spare[0])
            if turn.measures:
                found = self._measure(raw, directions, scale, weights, turn.live, spare[1])

        def capped(move: Tensor) -> Tensor:
            most = turn.max_lr * self._entries.sqrt()
            return spans.spread((most / self._squares(move).sqrt_()).clamp_(max=1))

        by = turn.by._replace(length=turn.by.length * scale)
        by = Coefficients(*spans.spread(torch.stack(by)).unbind())
        cap = capped if any(member.settings.max_lr for member in members) else None
        move = averaging.advance(directions, weights, self._momentum, by, cap, spare[1])
        self._write(members, counts, spans.views(move), turn.live)
        return found

    def cut(self, factors: Tensor) -> None:
        """Shrink each tensor's momentum with the age of its mean, which keeps the speed of `y`."""
        self._momentum.mul_(self._spans.spread(factors))

    def _read_weights(self, members: Sequence[Member], matrix: Tensor) -> Tensor:
        """With what half precision has rounded away. Infinite ones, such as masks, count as 0."""
        self._spans.fill(matrix, [member.weights for member in members])
        if halves := [index for index, member in enumerate(members) if member.is_half]:
            views = self._spans.views(matrix)
            remainders = [local(members[index].state["remainder"]) for index in halves]
            torch._foreach_add_([views[index] for index in halves], remainders)
        return matrix.nan_to_num_(0, 0, 0)

    def _read_gradients(
        self, members: Sequence[Member], turn: Turn, gradients: Tensor, spare: Tensor
    ) -> None:
        """Write all that the step follows to `gradients`, and zeros where it is not live."""
        spans = self._spans
        spans.fill(gradients, [member.gradient for member in members]).mul_(spans.spread(turn.sign))
        if any(member.settings.l2 for member in members):
            gradients.addcmul_(self._read_weights(members, spare), spans.spread(turn.l2))
        if any(member.settings.regularizer for member in members):
            for part, member, live in zip(spans.views(gradients), members, turn.live, strict=True):
                if step := member.state.get("prox_step"):
                    part.addcmul_(local(member.state["pull"]), live, value=1 / step)
        gradients.nan_to_num_(0, 0, 0)

    def _normalise(self, directions: Tensor, turn: Turn) -> Tensor:
        """The factor that brings each direction to a root mean square of 1, or less if it is weak.

        One that is stronger than the recent ones, as that of an epoch's last few rows, is clipped.
        """
        square = self._squares(directions).div_(self._entries)
        mean = self._numbers["mean_square"].lerp_(square, turn.mean_square_weight)
        mean = mean.maximum(self._numbers["least_square"])
        return square.clamp_(min=torch.finfo(square.dtype).tiny).maximum(mean).rsqrt_()

    def _measure(
        self,
        gradients: Tensor,
        directions: Tensor,
        scale: Tensor,
        weights: Tensor,
        live: Tensor,
        spare: Tensor,
    ) -> Measures:
        g, y = self._sample(gradients, weights)
        factors = torch.stack([self._numbers["distance"].square(), live])
        square, weight = factors.index_select(1, self._sample_owners).unbind()
        way, total = self._start - y, self._sum.lerp_(g * square, weight * distance.SUM_WEIGHT)
        terms = [g * way, way * y, y * y, g * y, g * g, way * way, total.abs(), self._start.abs()]
        terms += [g * self._recent, self._recent.square()]
        sampled = sums(terms, self._samples) * self._per_sample
        self._recent.lerp_(g, weight * lag.RECENT_WEIGHT)
        others = directions, weights, self._momentum
        lines = [torch.mul(gradients, x, out=spare).sum(1) for x in others]
        lines += [vector_norm(x, dim=1).square_() for x in (directions, self._momentum)]
        totals = self._sum_over_shards(torch.cat([sampled, sums(lines, self._spans.lines)]))
        found = Measures._make(totals.unbind())
        found.descent.mul_(scale)
        found.direction_square.mul_(scale).mul_(scale)
        return found

    def _squares(self, matrix: Tensor) -> Tensor:
        """The squared norm of each tensor in the matrix."""
        return self._sum_over_shards(self._spans.norms(matrix).square_())

    def _write(
        self, members: Sequence[Member], counts: Sequence[int], moves: list[Tensor], live: Tensor
    ) -> None:
        """Add its move to each `y`, and give the model the prox of that, in the model's dtype."""
        targets, plain, moved, points = [], [], {}, {}
        for index, (member, move) in enumerate(zip(members, moves, strict=True)):
            if not member.moves:
                continue
            if not (member.is_half or member.settings.regularizer):
                targets.append(member.weights)
                plain.append(own(move, member))
                continue
            moved[index] = move.add_(real(member.weights))
            if member.is_half:
                move.add_(local(member.state["remainder"]))
            if member.settings.regularizer is not None:
                points[index] = move + local(member.state["pull"])
        for index, point in self._project(members, counts, points).items():
            pull, is_live = local(members[index].state["pull"]), live[index].bool()
            moved[index] = proximal.settle(moved[index], points[index], point, pull, is_live)
        for index, exact in moved.items():
            weights = real(members[index].weights).copy_(exact)
            if members[index].is_half:  # what it rounds away is kept, as in Kahan's sum
                remainder = local(members[index].state["remainder"])
                torch.sub(exact, weights, out=remainder).nan_to_num_(0, 0, 0)
        if targets:
            torch._foreach_add_(targets, plain)

    # The rest is all that needs whole tensors. `ShardedPack` does it across ranks.

    def _prepare(self, members: Sequence[Member]) -> None:
        spans = self._spans
        self._preconditioner = Preconditioner(members, spans)
        ranges = zip(spans.starts, spans.entries, strict=False)
        sampled = [torch.arange(at, at + n, distance.stride(n), device="cpu") for at, n in ranges]
        self._sampled = torch.cat(sampled).to(self._sum.device)

    def _sample(self, gradients: Tensor, weights: Tensor) -> Sequence[Tensor]:
        return [x.view(-1).index_select(0, self._sampled) for x in (gradients, weights)]

    def _sum_over_shards(self, x: Tensor) -> Tensor:
        return x

    def _whiten(
        self, members: Sequence[Member], gradients: Tensor, scratch: Sequence[Tensor], turn: Turn
    ) -> None:
        self._preconditioner.whiten(gradients, scratch, turn.number, turn.squares_weight, turn.live)

    def _project(
        self, members: Sequence[Member], counts: Sequence[int], points: dict[int, Tensor]
    ) -> dict[int, Tensor]:
        """The prox of each of the `points`, which are under the indices of their members."""
        return {i: proximal.project(y, members[i], counts[i]) for i, y in points.items()}
