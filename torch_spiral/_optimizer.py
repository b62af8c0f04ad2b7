"""`SPIRAL` and `AdaSPIRAL`: the `torch.optim.Optimizer` face of the engine."""

import math
import weakref
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from . import _checkpoint
from ._algorithm.oracle import Ask
from ._checks import number
from ._data.partition import Partition
from ._drivers.blockwise import BlockOracle
from ._drivers.closure import BATCH_CONTRACT, PLAIN_CONTRACT, Exchange, responder
from ._drivers.domain import as_error_types
from ._drivers.layout import Layout, describe
from ._drivers.loop import LOOP_CONTRACT, OpenLoop, Visits
from ._drivers.shard import ShardOracle
from ._engine import Engine
from ._linear.model import LinearModel
from ._linear.newton import WorkingSetNewton
from ._linear.oracle import LinearOracle
from ._notices import Notices
from ._options import Options, check_group_keys
from ._result import Record, Result
from ._solve import Callback, Solver
from .directions import Direction, SubspaceLBFGS
from .kernels import Kernel

Closure = Callable[..., Any]


class SPIRAL(Optimizer):
    """Minimises `mean_i f_i(z) + g(z)` over all trainable parameters `z`.

    Call it in one of three ways: in your own loop over `batches()`; with a closure that maps a
    batch to its loss; or, with no `data`, with the closure of `torch.optim.LBFGS`. After each
    iteration the model holds an accepted point, with exact zeros and all constraints met.

    The paper's method exactly is `lipschitz=L, direction=directions.LBFGS(5), sweep="shuffled"`.

    Args:
        params: Parameters or groups. A group may set `"regularizer"` and `"weight_decay"`.
        data: A `DataLoader`, a list of batches, or a `LinearModel`. Its batches are frozen.
        regularizer: `g`, from `prox` or your own, for each tensor of every group that sets none.
        weight_decay: Adds `weight_decay/2 ‖z‖²` to `g`.
        kernel: From `kernels`, or a list with one for each block. Euclidean by default.
        lipschitz: The constants `L_i`: a number, or one per sample. They fix the stepsizes at
            `γ_i = 0.999 N / L_i`. Without them the stepsizes adapt.
        lr: A first guess of `γ̂`, used if there is no `lipschitz`. `group["lr"]` reports the
            stepsize in use.
        direction: From `directions`. `SubspaceLBFGS()` by default.
        sweep: `"auto"`, the tuned method; `"shuffled"` or `"cyclic"`, the paper's sweep in every
            iteration; or `"random"`, its high-memory sweep with replacement.
        sweep_length: The blocks drawn in a `"random"` sweep; by default as many as there are.
        beta: The factor by which the linesearch shortens a step. `"auto"` may shorten it more.
        max_backtracks: How often it does so before it takes the plain step.
        direction_bound: The `D` of `‖d‖ ≤ D ‖z − v‖`.
        seed: Fixes the blocks, the order of sweeps, and the randomness within each block.
        process_group: The `torch.distributed` group whose ranks each hold a shard of the data. A
            loader with a `DistributedSampler` implies the default group.
        domain_errors: Exception classes which, raised by a closure at a trial point, reject that
            trial as a NaN does. `torch.linalg.LinAlgError` and the argument checks of
            `torch.distributions` always do.
    """

    _always_adapt = False

    # What is under way. None of it is copied or saved.
    _loop: OpenLoop | None = None
    _batches: "weakref.ref[Generator[Any, None, None]] | None" = None
    _trusted = False  # inside `solve`, with no user code between the iterations
    _solving = False
    _host: Any = None  # a framework's driver, which takes over `step` and `load_state_dict`

    def __init__(
        self,
        params: Any,
        data: Any = None,
        *,
        regularizer: Any = None,
        weight_decay: float = 0.0,
        kernel: Kernel | Sequence[Kernel] | None = None,
        lipschitz: Any = None,
        lr: float | None = None,
        direction: Direction | None = None,
        sweep: str = "auto",
        sweep_length: int | None = None,
        beta: float = 0.5,
        max_backtracks: int = 5,
        direction_bound: float = 1e16,
        seed: int = 0,
        process_group: Any = None,
        domain_errors: type[Exception] | Sequence[type[Exception]] = (),
    ) -> None:
        self._options = Options(
            kernel,
            lipschitz,
            lr,
            direction,
            sweep,
            sweep_length,
            beta,
            max_backtracks,
            direction_bound,
            seed,
            self._always_adapt,
            as_error_types(domain_errors),
        )
        self._notices = Notices(self._options.lr or 1.0)
        defaults = {
            "lr": self._notices.stepsize,
            "regularizer": regularizer,
            "weight_decay": weight_decay,
        }
        super().__init__(params, defaults)
        self._attach(data, process_group)

    @property
    def last(self) -> Record | None:
        """The `Record` of the latest iteration, counted from the optimizer's start."""
        return self._engine.last

    def batches(self) -> Iterator[Any]:
        """Yield the batches of one iteration, some of them several times.

        For each, compute the mean loss, call `backward` and then `step(loss=loss)`. Until that call
        the model holds a trial point. Leaving the loop early undoes the iteration.
        """
        if not (isinstance(self._engine.oracle, BlockOracle) and self._partition.has_batches):
            raise RuntimeError(
                "batches() needs a DataLoader or a list of batches: SPIRAL(params, loader). "
                "Otherwise call step() or solve()."
            )
        self._prepare()
        batches = self._run_loop()
        self._batches = weakref.ref(batches)  # weak, so that `break` closes it at once
        return batches

    def step(self, closure: Closure | None = None, *, loss: Tensor | None = None) -> Any:
        """Do one iteration, and return the mean loss at the new weights as a tensor.

        Within `batches()`, pass `loss` instead: that records the batch and returns `loss`.
        """
        if self._host is not None:
            return self._host.step(closure)
        if loss is not None:
            if closure is not None or self._loop is None:
                raise RuntimeError(
                    "step(loss=...) belongs in a loop over batches(), with no closure. "
                    f"{LOOP_CONTRACT}"
                )
            self._loop.take(loss)
            return loss
        self._check_closure(closure)
        engine = self._prepare()
        if self._linear and not self._trusted and engine.read_data(whole=False):
            self._run(engine.refresh(), closure)
        self._run(engine.iterate(trusted=self._trusted), closure)
        self._report()
        assert engine.last is not None
        return torch.tensor(
            engine.last.loss, dtype=engine.layout.dtype, device=engine.layout.device
        )

    def solve(
        self,
        closure: Closure | None = None,
        *,
        tol: float | None = None,
        max_passes: float = 1000,
        progress: bool = True,
        callback: Callback | None = None,
    ) -> Result:
        """Iterate until converged, and warn with `ConvergenceWarning` if the run ends otherwise.

        Args:
            closure: As for `step`. A `LinearModel` needs none.
            tol: Bounds the relative residual, and the share of the objective that a Newton step
                could still gain. By default 1e-8 in float64 and 3e-6 in float32.
            max_passes: The most passes to make, at least 1.
            progress: Whether to show a progress bar.
            callback: Called with the `Record` of each iteration. A true result ends the run.
        """
        return self._solve(closure, tol, max_passes, progress, callback, warm=False)

    def path(
        self,
        regularizers: Iterable[Any],
        closure: Closure | None = None,
        *,
        tol: float | None = None,
        max_passes: float = 1000,
    ) -> Iterator[Result]:
        """Solve for each regularizer in turn, keeping the solution and the curvature of the last.

        Each replaces the regularizer of every group that has one. At each yield the model holds
        that solution. Go from strong to weak, and leave the loss as it is in between. The other
        arguments are those of `solve`.
        """
        groups = [group for group in self.param_groups if group["regularizer"] is not None]
        if not groups:
            raise ValueError(
                "path replaces the groups' regularizers, but none has one. Build the optimizer "
                "with the first."
            )
        for index, regularizer in enumerate(regularizers):
            replaced = [group["regularizer"] for group in groups]
            iterations = self._engine.state.iterations
            try:
                for group in groups:
                    group["regularizer"] = regularizer
                result = self._solve(closure, tol, max_passes, False, None, warm=index > 0)
            except BaseException:
                if self._engine.state.iterations == iterations:
                    for group, old in zip(groups, replaced, strict=True):
                        group["regularizer"] = old
                raise
            yield result

    def _solve(
        self,
        closure: Closure | None,
        tol: float | None,
        max_passes: float,
        progress: bool,
        callback: Callback | None,
        *,
        warm: bool,
    ) -> Result:
        self._check_closure(closure)
        tol = None if tol is None else number("tol", tol, 0, closed=True)
        if max_passes != math.inf:
            max_passes = number("max_passes", max_passes, 1, closed=True)
        if not (callback is None or callable(callback)):
            raise TypeError(f"callback must be a function of a Record, got {callback!r}.")
        engine = self._prepare()
        if self._linear and engine.read_data(whole=not warm):
            warm = False
        hooks = self._optimizer_step_pre_hooks or self._optimizer_step_post_hooks
        # Ranks may differ in their callbacks, but must not in their passes.
        self._solving, self._trusted = True, not (callback or hooks or self._partition.ranks)
        try:
            solver = Solver(
                engine, lambda task: self._run(task, closure), lambda: self.step(closure), warm=warm
            )
            return solver.solve(tol, max_passes, progress, callback)
        finally:
            self._solving = self._trusted = False

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters to the problem. The curvature learnt so far is dropped."""
        if isinstance(param_group, dict):
            check_group_keys(param_group, self.defaults)
        super().add_param_group(param_group)
        self.param_groups[-1]["lr"] = self._notices.stepsize
        if hasattr(self, "_engine"):
            try:
                self._prepare()
            except BaseException:
                self.param_groups.pop()
                raise

    def state_dict(self) -> dict[str, Any]:
        """The state after the last whole iteration, with each group's `weight_decay`.

        Regularizers and the other options are not part of it.
        """
        # As the first hook, so that the user's hooks see the finished dictionary.
        with self.register_state_dict_post_hook(SPIRAL._complete, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume bit for bit. A checkpoint that does not fit is refused before anything changes.

        As in all of `torch.optim`, its `weight_decay` replaces that of each group.
        """
        if self._host is not None:
            return self._host.load_state_dict(state_dict)
        return self._load(state_dict)

    def _load(self, state_dict: dict[str, Any]) -> None:
        engine = self._prepare()
        loaded: list[Any] = []

        # Both are hooks, so that the user's hooks come before the first and after the second.
        def read(_: Optimizer, checkpoint: dict[str, Any]) -> None:
            loaded.extend(_checkpoint.restore(engine, checkpoint, len(self.param_groups)))

        def install(_: Optimizer) -> None:
            for group, regularizer in zip(self.param_groups, regularizers, strict=True):
                group["regularizer"] = regularizer
            engine.state, engine.last = loaded[0], None
            engine.method = replace(engine.method, direction=loaded[1])
            self._notices.stepsize = self.param_groups[0]["lr"]

        regularizers = [group["regularizer"] for group in self.param_groups]
        with (
            self.register_load_state_dict_pre_hook(read),
            self.register_load_state_dict_post_hook(install, prepend=True),
        ):
            return super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        self._prepare()
        own = ("_options", "_notices", "_linear", "_partition", "_engine")
        return {**super().__getstate__(), **{name: getattr(self, name) for name in own}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._described = describe(self.param_groups)

    def _complete(self: Any, packed: dict[str, Any]) -> dict[str, Any]:
        for group in packed["param_groups"]:
            del group["regularizer"]
        if self._loop is None:
            self._rebuild()
        return {**packed, **_checkpoint.save(self._engine)}

    def _attach(self, data: Any, group: Any) -> None:
        """Set the data, and start anew."""
        self._linear = data if isinstance(data, LinearModel) else None
        blocks = data._blocks(self._options.sweep) if self._linear else data
        self._partition = Partition(blocks, group, self._options.seed, self._options.lipschitz)
        self._described = []
        self._rebuild()
        method = self._engine.method
        if method.inverses is not None:
            self._notices.publish(1 / float(method.inverses.sum()), self.param_groups)

    def _rebuild(self) -> None:
        """Make a new engine if parameters were added, frozen, thawed, moved or converted."""
        described = describe(self.param_groups)
        if described == self._described and hasattr(self, "_engine"):
            return
        layout = Layout(self.param_groups)
        oracle: ShardOracle
        if self._linear is None:
            oracle = BlockOracle(
                self._partition, layout, self._options.seed, self._options.domain_errors
            )
        else:
            oracle = LinearOracle(self._linear, self._partition, layout)
        method = self._options.method(
            self._partition, layout, WorkingSetNewton() if self._linear else SubspaceLBFGS()
        )
        engine = Engine(oracle, method, self.param_groups)
        if hasattr(self, "_engine"):
            engine.state.iterations = self._engine.state.iterations
            engine.state.spent = self._engine.state.spent
        self._engine: Engine = engine
        self._described = described

    def _prepare(self) -> Engine:
        """Catch up with whatever the user did since the last call."""
        self._abandon_loop()
        if not self._trusted:
            self._rebuild()
            self._engine.read_groups(self.param_groups)
        return self._engine

    def _check_closure(self, closure: Any) -> None:
        if self._linear is not None:
            if closure is not None:
                raise TypeError(
                    "A LinearModel is its own loss. Call step() or solve() with no closure."
                )
        elif not callable(closure):
            contract = (
                f"{BATCH_CONTRACT} Or: {LOOP_CONTRACT}"
                if self._partition.has_batches
                else PLAIN_CONTRACT
            )
            raise TypeError(
                f"SPIRAL needs a closure or loss=, got {type(closure).__name__}. {contract}"
            )

    def _run(self, task: Ask[Any], closure: Closure | None) -> Any:
        """Complete a task of the engine, and leave the parameters' gradients as they were."""
        oracle, layout = self._engine.oracle, self._engine.layout
        exchange = Exchange(task, layout.device)
        if closure is None or not isinstance(oracle, BlockOracle):
            return exchange.result
        gradients = [p.grad for p in layout.parameters]
        try:
            return exchange.finish(responder(closure, oracle))
        finally:
            for p, gradient in zip(layout.parameters, gradients, strict=True):
                p.grad = gradient

    def _run_loop(self) -> Generator[Any, None, None]:
        engine = self._engine
        assert isinstance(engine.oracle, BlockOracle)
        self._loop = OpenLoop(Visits(engine.oracle))
        try:
            yield from self._loop.batches(Exchange(engine.iterate(), engine.layout.device))
        finally:
            self._batches = self._loop = None
        self._report()

    def _abandon_loop(self) -> None:
        if self._batches is not None and (batches := self._batches()) is not None:
            batches.close()

    def _report(self) -> None:
        self._notices.after_iteration(self._engine.state, self.param_groups, solving=self._solving)


class AdaSPIRAL(SPIRAL):
    """`SPIRAL` whose stepsizes always adapt: `lipschitz` is only their first guess.

    With `direction=directions.LBFGS(5), sweep="shuffled"` it is the paper's adaptive table.
    """

    _always_adapt = True
