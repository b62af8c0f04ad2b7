"""The paper's adaptive table. Its test 9.b is in `sweep.py`."""

from .._point import Point
from .iteration import Iteration
from .oracle import Ask
from .rounding import Move, loss_noise
from .state import StuckError
from .sweep import MAX_SHRINKS, Table


class AdaptiveIteration(Iteration):
    """Algorithm 1 with stepsizes that shrink wherever the descent lemma fails."""

    def fits(self, point: Point) -> Ask[bool]:
        """Tests 3.b and 5.d. The gradient is asked for only if values cannot decide."""
        if point._gap == 0:
            return True
        eps, extent = point._evaluation.eps, max(self.state.extent, point._evaluation.size)
        noise = loss_noise(point.loss, point._gap, point._stiffness, extent, eps)
        move = yield from self.measure(point.v, gradient=point._distance <= 4 * noise)
        if move and point is not self.z:
            move = Move(point, move.new, extent)
        return move is not None and not move.breaks(point._distance)

    def land(self, table: Table) -> Ask[None]:
        """Steps 1 and 2, with test 1.b."""
        for _ in range(MAX_SHRINKS):
            move = yield from self.measure(table.prox())
            if move and table.fits(move.new.z, Move(table.anchor, move.new, table.extent).change):
                return self.arrive(Point(move.new, table.steps, self.penalty))
            table.shrink_all()
        raise StuckError("descent")
