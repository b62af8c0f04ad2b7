"""Decides when to look at what the user's code does, and notes what it must be told."""

from collections.abc import Sequence

from . import remarks
from .denominators import disagree
from .modules import Modules
from .stage import Answer, Looks


class Watch:
    """Chooses the `Looks`. Each costs little on the host, but is a wait on an accelerator."""

    def __init__(self, modules: Modules, found: set[str], *, on_host: bool, batched: bool) -> None:
        self._modules, self._remarks = modules, found
        self._on_host, self._batched = on_host, batched
        self._passes = 0  # the full passes and sweeps that have begun
        self._inspected: set[int] = set()
        self.is_rare = True  # this pass is the first, second, fourth, eighth and so on
        self.moves_weights = False  # whether the loss has been seen to set the weights
        # The norms of the weights that others train, at the start of the sweep.
        self._foreign: dict[int, float] | None = None

    def begin_pass(self) -> None:
        """Take note that a full pass or a sweep begins."""
        self._passes, self._foreign = self._passes + 1, None
        self.is_rare = not self._passes & (self._passes - 1)
        self._modules.begin_pass()

    def in_pass(self, block: int, blocks: int, trial: bool) -> Looks:
        """The looks for a block of a full pass. The user's own weights always get them."""
        at_an_end = block in (0, blocks - 1)
        often = self._on_host and (self._batched or self.is_rare)
        watched = at_an_end and (often or not trial or self._passes == 1)
        reread = watched or (at_an_end and (self._on_host or self.moves_weights))
        return Looks(reread, watched, self._inspects(block))

    def in_sweep(self, turn: int, turns: int, live: bool) -> Looks:
        """The looks for a batch of a sweep. A live one must follow the weights at every step."""
        last = turn + 1 == turns
        return Looks(live or last or not turn or self.moves_weights, last, self._inspects(turn))

    def in_block(self, block: int, blocks: int) -> Looks:
        """The looks for one of so many `blocks`. Before any pass, each is inspected once."""
        if self._passes or block in self._inspected:
            if len(self._inspected) == blocks:
                self._modules.end_pass()
            return Looks()
        self._inspected.add(block)
        return Looks(at_graph=True)

    def note_move(self, *, remark: bool) -> None:
        """Take note that the loss itself has set the weights."""
        self.moves_weights = True
        if remark:
            self._remarks.add(remarks.LOSS_EDITS_WEIGHTS)

    def others_have_moved(self, *, last: bool) -> bool:
        """At a sweep's `last` batch: whether a second optimizer or an EMA has changed the loss."""
        if not (last or self._foreign is None):
            return False
        before, now = self._foreign or {}, self._modules.foreign_weights()
        self._foreign = now
        return any(now.get(key, norm) != norm for key, norm in before.items())

    def review(
        self, answers: Sequence[Answer], batch_weights: Sequence[float], is_sized: bool
    ) -> None:
        """Take in the answers of a full pass, and the weights that they were given."""
        for answer in answers:
            if answer.edited:
                self._remarks.add(remarks.GRADIENT_EDITED)
        if self.is_rare and len(answers) > 1:
            pairs = zip(batch_weights, answers, strict=True)
            guessed = [(w, answer.terms) for w, answer in pairs if w and answer.weight is None]
            rejected = any(not answer.eps for answer in answers if answer.weight is None)
            if guessed and not rejected and disagree(guessed, is_sized=is_sized):
                self._remarks.add(remarks.WEIGHT_NEEDED)

    def _inspects(self, block: int) -> bool:
        return self._passes == 1 or (not block and self.is_rare)
