"""An oracle that evaluates this rank's samples, and adds up the ranks."""

import time
from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import numpy as np
import torch
from torch import Tensor

from .._basics.scalars import dots, epsilon
from .._core.evaluation import Evaluation
from .._data.partition import Partition
from .._data.ranks import PeerError, Signal
from .._solver.oracle import BudgetSpentError, Comparison, Oracle, Task, Visit
from .layout import Layout
from .prior import Prior
from .remarks import ALL_SKIPPED


class ShardOracle(Oracle):
    """Subclasses do the local work. A full pass or a comparison costs one all-reduce."""

    def __init__(self, partition: Partition, layout: Layout) -> None:
        super().__init__(partition.counts)
        self.layout, self.blocks, self.ranks = layout, partition.blocks, partition.ranks
        self.size = layout.size
        self.others_drew = False  # the loss of some rank has consumed random numbers
        self.others_are_networks: bool | None = None  # the loss of some rank is a network's
        self.prior: Prior | None = None
        self.drift = 0.0  # the greatest share by which the last full pass moved a running state
        # The *density* is a sample's mean weight: here that in the last local mean that had any
        # weight, and below that in a whole pass.
        self.density: float | None = 1.0
        self.mean_density = 0.0
        self.remarks: set[str] = set()  # warnings that the user's code has earned

    @abstractmethod
    def _local_pass(self, x: Tensor, gradient: bool, trial: bool) -> Task[Evaluation]:
        """This rank's terms of the mean over all samples."""

    @abstractmethod
    def _local_part(self, x: Tensor, blocks: list[int], samples: int) -> Task[Evaluation]:
        """This rank's terms of the mean over some blocks, which hold so many `samples`."""

    @abstractmethod
    def _local_comparison(
        self, block: int, x: Tensor, earlier: Tensor | Evaluation
    ) -> Task[Comparison]:
        """The comparison for the mean loss of this rank's batch."""

    @property
    def _is_local_network(self) -> bool | None:
        return None

    @property
    def is_network(self) -> bool | None:
        return self._is_local_network if self.ranks is None else self.others_are_networks

    def _comparison_cost(self, earlier: Tensor | Evaluation) -> int:
        """The evaluations of each sample that one comparison takes."""
        return 2

    def evaluate(self, x: Tensor, *, gradient: bool = True, trial: bool = True) -> Task[Evaluation]:
        self.charge(self.samples)
        local = yield from self._local_pass(x, gradient, trial)
        share = 1.0 if self.ranks is None else float(self.blocks.counts.sum()) / self.samples
        mean, density = self._summed(local, x, share)
        if not density:
            raise RuntimeError(ALL_SKIPPED)
        if density != self.mean_density and (not self.mean_density or mean.finite):
            self.mean_density = density
        return self._with_prior(mean, trial)

    def evaluate_some(self, x: Tensor, blocks: np.ndarray) -> Task[Evaluation]:
        self.charge(samples := int(self.counts[blocks].sum()))
        own = blocks[blocks < len(self.blocks)].tolist()
        local = yield from self._local_part(x, own, samples)
        mean, _ = self._summed(local, x, float(self.blocks.counts[own].sum()) / samples)
        return self._with_prior(mean, True)

    def _with_prior(self, mean: Evaluation, trial: bool) -> Evaluation:
        if self.prior is None:
            return mean
        value, gradient = self.prior(mean.z, trial=trial)
        loss = mean.dots(value)[0] + mean.loss
        total = mean.gradient + gradient if len(mean.gradient) else mean.gradient
        whole = Evaluation(mean.z, loss, total, mean.eps, mean.memo)
        whole.table = mean.table and [row.add_(gradient) for row in mean.table]
        return whole

    def _visit_with_prior(self, visit: Visit, x: Tensor, trial: bool) -> Visit:
        if self.prior is None or not visit.weight:
            return visit
        value, gradient = self.prior(x if visit.moved is None else visit.moved, trial=trial)
        total = gradient if visit.gradient is None else gradient.add_(visit.gradient)
        return visit._replace(loss=visit.loss + value, gradient=total)

    def _summed(self, local: Evaluation, x: Tensor, share: float) -> tuple[Evaluation, float]:
        """The mean over all ranks, and its density. This rank has a `share` of the samples."""
        own = self.density or 0.0
        if self.ranks is None:
            return local, own
        gradient, tag = len(local.gradient) > 0, x.sum().item()
        vector = local.gradient if gradient else torch.zeros_like(x)
        scalars = [local.loss, local.eps, self.drew, self.drift, own if share else -1]
        total, rows = self.ranks.exchange(vector, [*scalars, bool(self._is_local_network)], tag)
        losses, epsilons, draws, drifts, of_ranks, networks = rows.T.tolist()
        self.others_are_networks = any(networks)
        self.others_drew, self.drift = any(draws), max(drifts)
        loss, eps = sum(losses), max(*epsilons, epsilon(x))
        if len(densities := set(of_ranks) - {-1}) > 1:  # the ranks' samples weigh unlike
            total, rows = self.ranks.exchange(vector * own, [local.loss * own, share * own], tag)
            loss, density = _column_sums(rows)
            loss, total, densities = loss / density, total.div_(density), {density}
        total = total if gradient else local.gradient
        return Evaluation(local.z, loss, total, eps, local.memo), densities.pop()

    def _summed_visit(self, local: Visit, x: Tensor) -> Visit:
        if self.ranks is None:
            return local
        loss, gradient, samples, weight, moved, edited = local
        vector = torch.zeros_like(x) if gradient is None else gradient.mul_(weight)
        scalars = [weight * float(loss), samples, weight, self.drew, edited]
        scalars.append(bool(self._is_local_network))
        total, rows = self.ranks.exchange(vector, scalars, x.sum().item())
        losses, count, weight, drew, edits, networks = _column_sums(rows)
        self.others_are_networks = bool(networks)
        self.others_drew, mean = bool(drew), total.div_(weight) if weight else None
        return Visit(losses / (weight or 1), mean, int(count), weight, moved, bool(edits))

    def compare(self, block: int, x: Tensor, earlier: Tensor | Evaluation) -> Task[Comparison]:
        found = yield from self._summed_comparison(block, x, earlier)
        if self.prior is None:
            return found
        old = earlier if isinstance(earlier, Tensor) else earlier.z
        (before, slopes), (after, gradient) = self.prior(old, trial=True), self.prior(x, trial=True)
        loss, earlier_loss, slope = np.add(found[:3], dots(after, before, (slopes, x - old)))
        change = gradient.sub_(slopes).add_(found.change)
        return Comparison(float(loss), float(earlier_loss), float(slope), change)

    def _summed_comparison(
        self, block: int, x: Tensor, earlier: Tensor | Evaluation
    ) -> Task[Comparison]:
        self.charge(self._comparison_cost(earlier) * int(self.counts[block]))
        if self.ranks is None:
            return (yield from self._local_comparison(block, x, earlier))
        local, share = Comparison(0.0, 0.0, 0.0, torch.zeros_like(x)), 0.0
        if block < len(self.blocks) and self.blocks.counts[block]:
            local = yield from self._local_comparison(block, x, earlier)
            share = float(self.blocks.counts[block] / self.counts[block])
        scalars = [share * value for value in local[:3]]
        change, rows = self.ranks.exchange(local.change * share, scalars, x.sum().item())
        loss, earlier_loss, earlier_slope = _column_sums(rows)
        return Comparison(loss, earlier_loss, earlier_slope, change)

    def solving(self, solves: int, *, warm: bool) -> AbstractContextManager[None]:
        """Enclose the first of so many solves. If `warm`, the data is that of the last."""
        return nullcontext()

    @contextmanager
    def watched(self, watch: Callable[[], None] | None, deadline: float) -> Iterator[None]:
        """Within, call `watch` before each full pass, and keep the time of `is_late`."""
        self._watch_passes, self._deadline = watch, deadline
        if self.ranks is not None:
            self.ranks.deadline, self.ranks.is_late = deadline, False
        try:
            yield
        finally:
            self._watch_passes = None

    def is_late(self) -> bool:
        """Whether the deadline has passed. Ranks learn that together, from their last exchange."""
        return time.monotonic() >= self._deadline if self.ranks is None else self.ranks.is_late

    def agree_on(self, x: Tensor) -> Tensor:
        """The weights of the first rank."""
        return x if self.ranks is None else self.ranks.first(x)

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        if kind and not issubclass(kind, PeerError | BudgetSpentError):  # those strike all ranks
            self.leave(Signal.FAILING)

    def leave(self, signal: Signal) -> None:
        """Release the other ranks, which may be waiting for this one."""
        if self.ranks is not None:
            self.ranks.leave(self.layout.zeros(), signal)


def _column_sums(rows: np.ndarray) -> list[float]:
    return [sum(column) for column in rows.T.tolist()]  # NumPy would warn of inf − inf
