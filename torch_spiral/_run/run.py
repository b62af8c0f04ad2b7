"""Owns all that an optimizer has under way."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, Protocol, TypeVar

import torch
from torch import Tensor

from .._data.blocks import Data
from .._data.partition import Partition
from .._data.ranks import ProcessGroup
from .._linear.model import LinearModel, problem_of
from .._replay.blockwise import BlockOracle
from .._replay.closure import (
    BATCH_CONTRACT,
    PLAIN_CONTRACT,
    Closure,
    Exchange,
    forgiving,
    responder,
)
from .._replay.frameworks import refuse_accumulation
from .._replay.layout import Layout
from .._replay.loaders.reading import blocks_of, ranks_of
from .._replay.parameters import Groups, describe, every, has_lazy, is_paused, trained
from .._replay.remarks import LOOP_CONTRACT
from .._replay.streams import CPU
from .._solver.oracle import Task
from .._spiralw.groups import DEFAULT_RATE
from . import checkpoint
from .assembly import assemble
from .bare import FIND_RATE, Bare, States
from .engine import Engine
from .loops import Loops
from .notices import GIVEN_RATE, Notices
from .options import Options
from .result import Record, Result
from .solve import Goal, Solver

T = TypeVar("T")


class Host(Protocol):
    """A framework that drives the optimizer."""

    def step(self, closure: Closure | None) -> Tensor:
        """Stand in for the optimizer's `step`."""

    def defers(self, state_dict: dict[str, Any]) -> bool:
        """Keep a checkpoint for when there is data, and return true; or let it load now."""


class Run:
    """The data, the engine for the parameters as they now are, and any loop or solve."""

    engine: Engine

    def __init__(self, options: Options, groups: Groups, states: States) -> None:
        self.options, self.groups, self.states = options, groups, states
        self.notices = Notices(options.lr or DEFAULT_RATE)
        self.host: Host | None = None
        self.bare = Bare()
        self.multipliers: list[Tensor] = []  # of each constraint, in the last solve that had any
        self.by_hand: list[Tensor] = []  # trained without `requires_grad`, by a `.grad` that is set
        self._is_first_call = True
        self.loops = Loops()
        self.is_one_loss = False  # a `Trainer` has many batches, but they have proved to be alike
        self._solving = False
        self._trusted = False  # inside `solve`, with no user code between the iterations
        self._is_one_step = False  # within `as_one_step`, where `group["lr"]` is the user's

    def attach(
        self,
        data: Data | LinearModel,
        group: ProcessGroup,
        saved: dict[str, Any] | None = None,
        chosen: list[Tensor] | None = None,
    ) -> "Run":
        """Set the data, and start anew.

        `saved` is a division into blocks from before, and `chosen` are the parameters trained then.
        """
        options, self.linear = self.options, data if isinstance(data, LinearModel) else None
        blocks = problem_of(data).blocks(options.sweep) if isinstance(data, LinearModel) else data
        device = next((p.device for g in self.groups for p in g["params"]), CPU)
        read, ranks = (
            partial(blocks_of, blocks, options.seed),
            None if saved else ranks_of(blocks, group),
        )
        self.partition = Partition(
            read, blocks is not None, ranks, options.lipschitz, device, saved
        )
        self._described: list[object] | None = None
        self.rebuild(chosen)
        if (inverses := self.engine.method.inverses) is not None and saved is None:
            self.notices.publish(1 / float(inverses.sum()), self.groups)
        return self

    def prepare(self) -> Engine:
        """Catch up with whatever the user did since the last call."""
        self.loops.close()
        if not self._trusted:
            self.rebuild()
            self.engine.read_groups(self.groups)
            self.partition.blocks.release()
        return self.engine

    def step_on_closure(self, closure: Closure | None) -> Tensor:
        """Do one iteration, and return the mean loss."""
        self.receive(closure)
        if is_paused(self.groups):
            self._evaluate(closure)
        else:
            self.iterate(closure)
        last, layout = self.engine.last, self.engine.layout
        assert last is not None
        return torch.tensor(last.loss, dtype=layout.dtype, device=layout.device)

    def iterate(self, closure: Closure | None) -> None:
        """Do one iteration."""
        engine = self.prepare()
        if self.linear and not self._trusted and engine.read_data(whole=False):
            self.complete(engine.refresh(), closure)
        measured = self.options.measure or not self._solving
        self.complete(engine.iterate(trusted=self._trusted, measured=measured), closure)
        self.report()

    def _evaluate(self, closure: Closure | None) -> None:
        """Measure the loss, and leave the weights as they are, even outside a constraint."""
        engine = self.prepare()
        weights = engine.layout.read()
        self.complete(engine.refresh(), closure)
        engine.layout.write(weights)

    def solve(
        self, closure: Closure | None, goal: Goal, step: Callable[..., object] | None, hooked: bool
    ) -> Result:
        """Iterate, by the optimizer's own `step` if that is overridden or is `hooked`."""
        engine = self.prepare_to_solve(closure, goal)
        # Ranks may differ in their callbacks, but must not in their passes.
        self._solving, self._trusted = True, not (goal.callback or hooked or self.partition.ranks)
        run, step = partial(self.complete, closure=closure), partial(step or self.iterate, closure)
        try:
            solves = 1 if engine.method.is_papers else goal.solves
            with engine.oracle.solving(solves, warm=goal.warm):
                result = Solver(engine, goal, run, step).solve()
            self.notices.remark(engine, self.options, checks=True)
            return result
        finally:
            self._solving = self._trusted = False

    def prepare_to_solve(self, closure: Closure | None, goal: Goal) -> Engine:
        """Raise unless there is something to solve, and catch up with the user's changes."""
        if is_paused(self.groups):
            raise ValueError(
                "Every group has a rate of zero, which freezes it, so there is nothing to solve. "
                "Leave out the scheduler, or set group['lr'] to any positive number."
            )
        self.receive(closure)
        engine = self.prepare()
        if self.linear and engine.read_data(whole=not goal.warm):
            goal.warm = False
        return engine

    def report(self) -> None:
        """Tell the user of the last iteration."""
        engine = self.engine
        assert engine.last is not None
        if not self._is_one_step:
            self.notices.after_step(engine.last.stepsize, self.groups)
        self.notices.after_iteration(engine, self.options, solving=self._solving)
        self.notices.remark(engine, self.options, checks=self._solving or self.host is not None)

    @contextmanager
    def as_one_step(self) -> Iterator[None]:
        """Within, the closure is one function, which draws from the user's random streams."""
        oracle = self.engine.oracle
        assert isinstance(oracle, BlockOracle)
        oracle.replay.begin_step()
        oracle.as_torch = self._trusted = self._is_one_step = True
        try:
            yield
        finally:
            oracle.as_torch = self._trusted = self._is_one_step = False

    def state_dict(self) -> dict[str, Any]:
        """The entries that we add to torch's own in the optimizer's `state_dict`."""
        if not self.loops.is_open and self._trained():
            self.rebuild()
        bare = self.bare.state_dict(self.groups, self.states)
        return checkpoint.save(self.engine, self.groups, bare, self.multipliers)

    def to_pickle(self) -> dict[str, Any]:
        """The constructor's arguments and the state, with no object of a private class."""
        engine = self.engine if self.loops.is_open or not self._trained() else self.prepare()
        return {
            "options": self.options.arguments(),
            "data": self.linear or self.partition.blocks.source,
            "partition": self.partition.saved(),
            "checkpoint": self.state_dict(),
            "last": engine.last,
            "by_hand": self.by_hand,
            "notices": (self.notices.stepsize, self.notices.given),
        }

    @classmethod
    def from_pickle(cls, saved: dict[str, Any], groups: Groups, states: States) -> "Run":
        """Undo `to_pickle`. It talks to no other rank."""
        run = cls(Options(**saved["options"]), groups, states)
        run.notices, run.by_hand = Notices(*saved["notices"]), list(saved.get("by_hand", ()))
        chosen = checkpoint.trained_in(saved["checkpoint"], groups, trained(groups) + run.by_hand)
        run.attach(saved["data"], None, saved["partition"], chosen)
        run.install(checkpoint.read(run.engine, saved["checkpoint"], groups), saved["last"])
        return run

    def read(self, saved: dict[str, Any]) -> checkpoint.Loaded:
        """What a checkpoint holds, on an engine for the parameters that were trained in it."""
        self.loops.close()
        checkpoint.verify(saved, len(self.groups))
        engine = self._engine_for(checkpoint.trained_in(saved, self.groups, self._trained()))
        checkpoint.check_problem(engine, saved)
        return checkpoint.read(engine, saved, self.groups)

    def install(self, loaded: checkpoint.Loaded, last: Record | None) -> None:
        """Go on from a stored run."""
        if loaded.engine is not self.engine:
            own = set(map(id, loaded.engine.layout.parameters))
            self._described = self._describe([p for p in every(self.groups) if id(p) in own])
        self.engine, self.bare, self.multipliers = loaded.engine, loaded.bare, loaded.multipliers
        self.engine.state, self.engine.last = loaded.state, last
        for p, state in loaded.states.items():
            self.states[p].update(state)
        for group in self.groups if loaded.version < 6 else ():
            group.update({FIND_RATE: True, GIVEN_RATE: DEFAULT_RATE})

    def step_on_gradients(self, weight: float | None = None, adams: Groups = ()) -> None:
        """Take one step from `.grad`, at any rates of these groups of an Adam."""
        if not self.engine.method.may_sweep:
            raise TypeError(
                "A bare step() has no full pass, so it cannot obey sweep=, lipschitz= or "
                f"kernel=. Leave those out, or pass a closure. {PLAIN_CONTRACT}"
            )
        if is_paused(self.groups):
            return
        ranks, prior = self.partition.ranks, self.options.prior
        self.notices.withdraw(self.groups)
        record = self.bare.step(self.groups, self.states, ranks, weight, prior, adams)
        self.engine.last = record or self.engine.last

    def rebuild(self, chosen: list[Tensor] | None = None) -> None:
        """Make a new engine if parameters were added, frozen, thawed, moved or converted."""
        engine = self._engine_for(chosen := chosen or self._trained())
        if (old := getattr(self, "engine", None)) is not engine:
            if old is not None:
                engine.state.iterations, engine.state.spent = old.state.iterations, old.state.spent
            self.engine, self._described = engine, self._describe(chosen)

    def _engine_for(self, chosen: list[Tensor]) -> Engine:
        if self._describe(chosen) == self._described:
            return self.engine
        layout = Layout(self.groups, chosen)
        return assemble(self.options, self.partition, self.linear, layout, self.groups)

    def _trained(self) -> list[Tensor]:
        return trained(self.groups) + self.by_hand

    def _describe(self, chosen: list[Tensor]) -> list[object]:
        return [describe(chosen), [len(g["params"]) for g in self.groups if g["params"]]]

    def needs_dry_run(self) -> bool:
        """Whether lazy modules must see a batch first. It is so at most once."""
        first, self._is_first_call = self._is_first_call, False
        return first and has_lazy(self.groups)

    def receive(self, closure: Closure | None) -> None:
        """Raise unless the data and the closure go together. Let it shape any lazy modules."""
        refuse_accumulation(closure)
        if self.linear and closure is not None:
            raise TypeError(
                "A LinearModel is its own loss. Call step() or solve() with no closure."
            )
        if not self.linear and not callable(closure):
            batched = f"{BATCH_CONTRACT} Or: {LOOP_CONTRACT}"
            raise TypeError(
                f"SPIRAL needs a closure or loss=, got {type(closure).__name__}. "
                f"{batched if self.partition.has_batches else PLAIN_CONTRACT}"
            )
        if closure is not None and self.needs_dry_run():
            with torch.enable_grad():
                closure(*[self.partition.blocks.load(0)] * self.partition.has_batches)

    def complete(self, task: Task[T], closure: Closure | None) -> T:
        """Run a task of the engine to its end, and leave the parameters' gradients as they were."""
        oracle, layout = self.engine.oracle, self.engine.layout
        exchange = Exchange(task, layout.device)
        if closure is None or not isinstance(oracle, BlockOracle):
            return exchange.result
        if self._is_one_step:  # `.grad` is the closure's
            respond, here = responder(closure, oracle), self.engine.state.here
            return exchange.finish(forgiving(respond, oracle, here.z) if here else respond)
        gradients = [p.grad for p in layout.parameters]
        try:
            return exchange.finish(responder(closure, oracle))
        finally:
            for p, gradient in zip(layout.parameters, gradients, strict=True):
                p.grad = gradient
