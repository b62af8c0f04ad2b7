"""A training loop's calls, `step` and `batches`, and the kind of iteration that each asks for."""

from collections.abc import Generator, Iterator
from typing import Any

from torch import Tensor

from .._replay.blockwise import BlockOracle
from .._replay.closure import Closure, Exchange
from .._replay.frameworks import refuse_scaled_gradients, trainer_of
from .._replay.loop import OpenLoop, Visits
from .._replay.parameters import is_paused
from .._replay.remarks import NEVER_FINISHED
from .._replay.stage import read_weight
from .run import Run
from .trainer import step_under_trainer


def step(run: Run, closure: Closure | None, loss: Tensor | None, weight: object) -> Tensor | None:
    """Record a batch's `loss`; or do one iteration; or with no data and no closure, one step."""
    if run.host is not None:
        return run.host.step(closure)
    if loss is not None:
        run.loops.take(loss, weight, closure)
        return loss
    if closure is None and not run.partition.has_batches:
        run.notices.check_decay(run.groups)
        run.step_on_gradients(read_weight(weight))
        return None
    if weight is not None:
        raise TypeError(
            "weight= goes with loss=, or with a bare step(). A closure returns the pair "
            "(loss, weight)."
        )
    if (trainer := trainer_of(closure)) is not None and not run.linear:
        return step_under_trainer(run, trainer, closure)
    return run.step_on_closure(closure)


def batches(run: Run) -> Iterator[Any]:
    """Start an iteration whose evaluations the user's loop makes."""
    if run.linear or not run.partition.has_batches:
        raise RuntimeError(
            "batches() needs a DataLoader or a list of batches: SPIRAL(params, loader). "
            "Otherwise call step() or solve()."
        )
    refuse_scaled_gradients()
    run.prepare()
    return run.loops.open(_iterate(run))


def _dry_run(run: Run, block: int) -> Iterator[Any]:
    try:
        run.loops.is_dry_run = True
        if block < len(run.partition.blocks):  # another rank may have more
            yield run.partition.blocks.load(block)
    finally:
        run.loops.is_dry_run = False
    run.rebuild()


def _iterate(run: Run) -> Generator[Any, None, None]:
    if run.needs_dry_run():  # so that lazy modules take shape
        yield from _dry_run(run, 0)
    for block in range(len(run.partition.counts)):
        if not is_paused(run.groups):  # a warm-up may end the pause after any batch
            break
        yield from _dry_run(run, block)
    else:
        return
    engine = run.engine
    assert isinstance(engine.oracle, BlockOracle)
    try:
        for first in (True, False):  # again, if the loop sets other weights within it
            exchange = Exchange(engine.train(measured=run.options.measure), engine.layout.device)
            loop = run.loops.loop = OpenLoop(Visits(engine.oracle, exchange))
            if (yield from loop.batches(yields_to_edits=first)):
                break
    except GeneratorExit:
        if loop.was_left and not loop.has_stepped:
            # No iteration has been finished: at all, or since the last that was undone.
            if engine.state.iterations == run.loops.undone_at:
                run.notices.warn(NEVER_FINISHED, UserWarning)
            run.loops.undone_at = engine.state.iterations
        raise
    finally:
        engine.rewind()
        run.loops.forget()
    run.report()
