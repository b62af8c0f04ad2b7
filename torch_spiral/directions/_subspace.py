"""The directions that minimise a quasi-Newton model of the loss, plus `g`.

Each is composed of the same parts: a `LimitedMemory`, a `FullMemory` that may take over from it,
and the paper's `LBFGS` for a regularizer that has no faces.
"""

import math
from typing import Any

from torch import Tensor

from .._basics.arrays import Array
from .._basics.checks import integer
from .._basics.scalars import dot
from .._core.point import Iterate, Point
from ._base import Direction
from ._face import DenseSystem
from ._full import FullMemory, IndefiniteError
from ._limited import LEAST_MEMORY, LimitedMemory, default_memory
from ._matrix import InverseHessian, peak_entries
from ._pairs import Pairs, restored
from ._residual import LBFGS

DAMPING = 0.2  # Powell's share of the promised slope that a pair without curvature pretends to
MOST_BYTES = 1 << 28  # of the default's matrix
# The steps after which the default turns to a matrix. Up to there L-BFGS, which refits its diagonal
# at every step, takes fewer passes; on a face, whose free set keeps changing, for longer.
PATIENCE, PATIENCE_ON_A_FACE = 100, 200
MOST_HELD = 300  # coordinates that `g` pins or bends; an iteration factorises a matrix of as many


class _LossModel(Direction):
    """A quasi-Newton model of the loss. Subclasses say when it turns to a full matrix."""

    _limited: LimitedMemory
    _full: FullMemory | None
    _unstructured: LBFGS
    _needs_faces = True  # without them, the pairs are those of the residual
    _self_scaled = False
    _suspect = 0  # steps to come after which a failure is no longer the second in a row
    _sampled = False  # some pairs have been those of a few blocks

    def __init__(self, memory: int | None = None) -> None:
        self.memory = None if memory is None else integer("memory", memory, 1)
        self.reset()

    def propose(self, point: Point) -> Tensor | None:
        point = Iterate.of(point)
        if not point.penalty.has_faces and (self._needs_faces or self._full):
            return self._unstructured.propose(point)
        return (self._full or self._limited).propose(point)

    def stays_on_face(self, point: Point) -> bool:
        return self._needs_faces or Iterate.of(point).penalty.has_faces

    def update(self, old: Point, new: Point) -> None:
        old, new, self._suspect = Iterate.of(old), Iterate.of(new), max(self._suspect - 1, 0)
        if not new.penalty.has_faces and self._needs_faces:
            if self._unstructured.gradient_changes(new) is None:
                self._unstructured = LBFGS(self._memory_for(new))
            return self._unstructured.update(old, new)
        if not new.penalty.has_faces and self._full:  # the regularizer is another
            self.reset()
        start, end, self._sampled = old.arrays, new.arrays, self._sampled or new.evaluation.sampled
        s, y = end.z - start.z, end.gradient - start.gradient
        if self._full is None:  # which would remember for ever a pair that is no secant
            self._limited.correct(old, new, s, y)
        if (joint := end.joint_curvature()) is not None:
            new.xp.addcmul(y, joint, s, out=y)
        if not self._learn(old, s, y) and (promised := -dot(start.gradient_map, s)) > 0:
            # Powell's damping: pretend to a little curvature, so that the next step is longer.
            pull = dot(s, y) / promised - DAMPING
            self._learn(old, s, new.xp.add(y, start.gradient_map, alpha=pull, out=y))
        return None

    def reset(self) -> None:
        # The first pair settles the size of the memory.
        self._limited, self._full, self._unstructured = LimitedMemory(Pairs(1)), None, LBFGS(1)
        self._suspect = 0

    def after_failure(self) -> None:
        """One failure may be the place's fault. At the second in a row only the diagonal stays."""
        if self._suspect:
            self._keep_the_diagonal_alone()
        else:
            self._suspect = 2  # the plain step of this iteration counts too

    def start_from(
        self, point: Point, diagonal: Tensor, pairs: list[tuple[Tensor, Tensor]]
    ) -> bool:
        point = Iterate.of(point)
        if (self._needs_faces and not point.penalty.has_faces) or not 0 < diagonal.max() < math.inf:
            return False
        self._limited = LimitedMemory(Pairs(self._memory_for(point)), diagonal.clone())
        self._limited.add_measured(point, pairs)
        return True

    def gradient_changes(self, point: Point) -> Tensor | None:
        if (pairs := self._limited.pairs).count:
            return pairs.xp.tensor(pairs.changes)
        return self._unstructured.gradient_changes(point)

    def state_dict(self) -> dict[str, Any]:
        marks = {"suspect": self._suspect, "sampled": self._sampled}
        full = self._full and {"matrix": self._full.matrix.state_dict(), "reach": self._full.reach}
        return {
            "pairs": self._limited.pairs.state_dict(),
            "diagonal": self._limited.diagonal,
            "unstructured": self._unstructured.state_dict(),
            **{key: mark for key, mark in marks.items() if mark},
            **(full or {}),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._restore(state)
        self._unstructured.load_state_dict(state["unstructured"])
        self._suspect, self._sampled = state.get("suspect", 0), state.get("sampled", False)

    def __getstate__(self) -> dict[str, Any]:
        """The parts as plain data, so that a pickle names no private class."""
        state, own = self.state_dict(), vars(self).copy()
        del own["_limited"], own["_full"]
        return own | {f"_{key}": state.get(key) for key in ("pairs", "diagonal", "matrix", "reach")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        parts = ("pairs", "diagonal", "matrix", "reach")
        self._restore({key: vars(self).pop(f"_{key}", None) for key in parts})

    def _restore(self, state: dict[str, Any]) -> None:
        self._limited = LimitedMemory(restored(state["pairs"]), state["diagonal"])
        matrix = state.get("matrix")
        self._full = FullMemory(InverseHessian(**matrix), state["reach"] or 1.0) if matrix else None

    def _memory_for(self, point: Iterate) -> int:
        return self.memory or default_memory(point)

    def _is_matrix_due(self, point: Iterate) -> bool:
        return False

    def _keep_the_diagonal_alone(self) -> None:
        diagonal = self._full.diagonal() if self._full else self._limited.diagonal
        self.reset()
        self._limited.diagonal = diagonal

    def _learn(self, old: Iterate, s: Array, y: Array) -> bool:
        """Take in a pair and return true, if it has curvature."""
        if (full := self._full) is not None:
            try:
                tensor = old.xp.tensor
                if learnt := full.learn(old, tensor(s), tensor(y), self_scaled=self._self_scaled):
                    self._limited.pairs.use(old.xp).replace_oldest(s, y)
                return learnt
            except IndefiniteError:
                self._keep_the_diagonal_alone()
        limited = self._limited
        if not limited.pairs.count:
            limited.pairs = Pairs(self._memory_for(old))
        learnt = limited.learn(old, s, y)
        if not full and limited.pairs.count and self._is_matrix_due(old):
            metric = None if limited.diagonal is None else old.xp.tensor(limited.metric(old, None))
            self._full = None if metric is None else FullMemory.implied(limited.pairs, metric)
        return learnt


class SubspaceLBFGS(_LossModel):
    """L-BFGS on the coordinates that the prox leaves free, with `memory` pairs.

    The pairs model the loss alone, so they outlive changes of the stepsize and of the support. The
    regularizer adds its exact curvature, and a coordinate that would cross a kink stops there. With
    a regularizer that has no such structure (`Nuclear`, `Rank`) this is `LBFGS(memory)`.

    By default `memory` is 20 for 100000 parameters or more. For fewer, where pairs are cheap, it
    rises to 50, or to 100 if there is no regularizer.
    """

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if "matrix" in state:
            raise ValueError(
                "The checkpoint is for other options: its direction has gone over to a full "
                "matrix, which SubspaceLBFGS cannot hold. Leave direction= out, or load the "
                "model's weights alone and start a new optimizer."
            )
        super().load_state_dict(state)

    def state_label(self) -> str:
        return f"SubspaceLBFGS({self.memory or ''})"


class BFGS(_LossModel):
    """BFGS with a full matrix, minimised on the coordinates that the prox leaves free.

    For `n` parameters it takes `1.5 n²` numbers and `O(n²)` work an iteration, plus the cube of the
    number that the regularizer pins or bends. It is refused if that memory is not to be had.
    """

    def __init__(self) -> None:
        super().__init__()

    def footprint(self, size: int) -> int:
        return peak_entries(size)

    def _is_matrix_due(self, point: Iterate) -> bool:
        return True


class SelfScaledBroyden(BFGS):
    """As `BFGS`, but each update rescales the matrix, and picks a member of the Broyden family.

    It goes on gaining digits where the curvature keeps falling, as in physics-informed networks.
    """

    _self_scaled = True


class QuasiNewton(_LossModel):
    """The default: L-BFGS with `memory` pairs, and in a long run of a small model a full matrix.

    It begins as `SubspaceLBFGS(memory)` does. After 100 steps, or 200 with a regularizer, it goes
    on as `SelfScaledBroyden()`, if the matrix takes at most 256 MiB. Under a regularizer that has
    no faces, such as `Nuclear`, it minimises the L-BFGS model by proximal gradient steps.
    """

    _needs_faces, _self_scaled = False, True

    def state_label(self) -> str:
        return f"SubspaceLBFGS({self.memory or ''})"  # until the matrix, each loads the other's

    def _is_matrix_due(self, point: Iterate) -> bool:
        patience = PATIENCE_ON_A_FACE if point.penalty.regularized else PATIENCE
        # A full matrix would never forget the pairs of samples.
        if self._limited.pairs.added % patience or self._sampled or not point.penalty.has_faces:
            return False
        if len(point.z) ** 2 * point.z.itemsize > MOST_BYTES:
            return False
        own = point.arrays.in_tensors()
        held = DenseSystem.compliance_of(own, own.hessian()).isfinite()
        return int(held.sum()) <= MOST_HELD


class WithHistory(QuasiNewton):
    """The direction of `compat.LBFGS`, which keeps `history_size` pairs for a large model."""

    def __init__(self, history: int) -> None:
        self._history = history
        super().__init__()

    def _memory_for(self, point: Iterate) -> int:
        if (own := default_memory(point)) == LEAST_MEMORY and self._history < own:
            return self._history
        return own if point.penalty.regularized else max(own, self._history)
