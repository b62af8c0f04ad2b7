"""`SPIRAL` and `AdaSPIRAL`: the `torch.optim.Optimizer` face of a `Run`."""

import functools
import inspect
import operator
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NoReturn

from numpy.typing import ArrayLike
from torch import Tensor
from torch.optim.optimizer import (
    ParamsT,
    _global_optimizer_post_hooks,
    _global_optimizer_pre_hooks,
)

from ._constraints.constraint import Constraint, listed
from ._constraints.solver import ConstrainedSolver
from ._data.blocks import Data
from ._data.ranks import ProcessGroup
from ._linear.model import LinearModel
from ._replay.closure import Closure
from ._replay.domain import as_error_types
from ._replay.frameworks import accelerate_holds_back, needs_accelerates_wrapper
from ._replay.prior import PriorFunction
from ._run import calls
from ._run.notices import GIVEN_RATE
from ._run.optimizer import RunOptimizer
from ._run.options import Options, refusal_of
from ._run.result import Result
from ._run.run import Run
from ._run.solve import Callback, Goal
from ._spiralw.groups import DEFAULT_RATE, notice_rate
from .directions import Direction
from .kernels import Kernel
from .prox._base import Proximable


class SPIRAL(RunOptimizer):
    """Minimises `mean_i f_i(z) + g(z)` over all trainable parameters `z`.

    To train a network for its loss on held-out data, take `SPIRALW`.

    With `data`, pass `solve` a closure that maps a batch to its loss, or write your loop over
    `batches()`. With no `data`, pass it the closure of `torch.optim.LBFGS`. Afterwards the model
    has exact zeros and meets all constraints.
    Only a limit on size, such as `prox.TopK`, is eased in a dense network's first sweeps.

    The paper's method exactly is `lipschitz=L, direction=directions.LBFGS(5), sweep="shuffled"`.

    Args:
        params: Parameters or groups. A group may set `"regularizer"` and `"weight_decay"`.
        data: A `DataLoader`, a list of batches, or a `LinearModel`. Full passes freeze its batches.
        regularizer: `g`, from `prox` or your own, for each tensor of every group that sets none.
        weight_decay: Adds `weight_decay/2 ‖z‖²` to `g`.
        prior: A smooth function of the parameters alone, such as a roughness penalty on an image.
            It takes no argument, and returns a tensor that is added to the mean loss. A full pass
            evaluates it once.
        kernel: From `kernels`, or a list with one for each block. Euclidean by default.
        lipschitz: The constants `L_i`: a number, or one per sample. They fix the stepsizes at
            `γ_i = 0.999 N / L_i`. Without them the stepsizes adapt.
        lr: For the solver, a first guess of `γ̂`, used if there is no `lipschitz`. `group["lr"]`
            then reports the stepsize in use, and schedulers have no effect. A bare `step()` obeys
            rates and schedulers as `SPIRALW` does.
        direction: From `directions`. By default `QuasiNewton()`; with the paper's sweeps,
            `SubspaceLBFGS()`.
        sweep: `"auto"`, the tuned method; `"none"`, the same with full passes only; `"shuffled"` or
            `"cyclic"`, the paper's sweep in every iteration; or `"random"`, its high-memory sweep
            with replacement.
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
        redraw: Whether each iteration gets new random numbers, for dropout, augmentation or
            sampling. That costs a full-pass iteration one more pass if the loss uses any. By
            default sweeps and closures without `data` get new ones, and full passes on `data` not.
        measure: Whether a full pass follows every sweep of `batches()`, `solve` or the callback,
            as it does in `step(closure)`. Each epoch then ends on a measured point that is no worse
            than the last, at twice the passes.
    """

    _always_adapt = False

    _reports_stepsize = True

    def __init__(
        self,
        params: ParamsT,
        data: Data | LinearModel = None,
        *,
        regularizer: Proximable | None = None,
        weight_decay: float = 0.0,
        prior: PriorFunction | None = None,
        kernel: Kernel | Sequence[Kernel] | None = None,
        lipschitz: ArrayLike | None = None,
        lr: float | None = None,
        direction: Direction | None = None,
        sweep: str = "auto",
        sweep_length: int | None = None,
        beta: float = 0.5,
        max_backtracks: int = 5,
        direction_bound: float = 1e16,
        seed: int = 0,
        process_group: ProcessGroup = None,
        domain_errors: type[Exception] | Sequence[type[Exception]] = (),
        redraw: bool | None = None,
        measure: bool = False,
        **unknown: NoReturn,
    ) -> None:
        if unknown:
            raise TypeError(refusal_of(list(unknown)))
        options = Options(
            prior=prior,
            kernel=kernel,
            lipschitz=lipschitz,
            lr=lr,
            direction=direction,
            sweep=sweep,
            sweep_length=sweep_length,
            beta=beta,
            max_backtracks=max_backtracks,
            direction_bound=direction_bound,
            seed=seed,
            redraw=redraw,
            measure=measure,
            always_adapt=self._always_adapt,
            domain_errors=as_error_types(domain_errors),
        )
        defaults = {"regularizer": regularizer, "weight_decay": weight_decay}
        super().__init__(params, {"lr": options.lr or DEFAULT_RATE, **defaults})
        self._adopt(Run(options, self.param_groups, self.state).attach(data, process_group))

    @functools.cached_property
    def _is_accelerate_prepared(self) -> bool:
        """Accelerate then leaves the optimizer unwrapped; its wrapper has no more than `step`."""
        return self._run.partition.has_batches or not needs_accelerates_wrapper()

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            """Where Accelerate has left it unwrapped, it has the members of the wrapper."""
            if name in ("optimizer", "train", "eval") and vars(self).get("_is_accelerate_prepared"):
                return self if name == "optimizer" else lambda: None
            return object.__getattribute__(self, name)

    def _is_held_back(self) -> bool:
        """Whether that wrapper would skip a call, under an accumulation that was set later."""
        unwrapped = "_is_accelerate_prepared" in self.__dict__ and self._is_accelerate_prepared
        return unwrapped and not self._run.partition.has_batches and accelerate_holds_back()

    def zero_grad(self, set_to_none: bool = True) -> None:
        """As in all of `torch.optim`."""
        if not self._is_held_back():
            super().zero_grad(set_to_none)

    @property
    def step_was_skipped(self) -> bool:
        """Whether the last bare `step()` changed nothing, since its gradient was not finite."""
        return self._run.bare.skipped

    def __init_subclass__(cls, **keywords: object) -> None:
        super().__init_subclass__(**keywords)
        if cls.__bases__[0].__name__ == "_FabricOptimizer":  # whose `step` takes a closure alone
            wrapped = cls.step

            def step(self: Any, closure: Any = None, **batch: Any) -> Tensor:
                return self.optimizer.step(closure, **batch) if batch else wrapped(self, closure)

            cls.step = step  # type: ignore[method-assign]

    def batches(self) -> Iterator[Any]:
        """Yield the batches of one iteration.

        For each, compute the mean loss, call `backward` and then `step(loss=loss)`. In a network's
        sweep each batch comes once, and each step moves the weights. In any other iteration, or
        under `measure`, batches may come several times, the model holds a trial point until
        `step`, and leaving the loop early undoes the iteration.
        """
        return calls.batches(self._run)

    def step(
        self,
        closure: Closure | None = None,
        *,
        loss: Tensor | None = None,
        weight: float | Tensor | None = None,
    ) -> Any:
        """Do one iteration, and return the mean loss at the new weights as a tensor.

        Within `batches()`, pass `loss` instead: that records the batch and returns `loss`.

        With no `data` and no arguments, take one step of `SPIRALW` from the gradients in `.grad`,
        and return `None`. That form has no full pass and no test of convergence.

        Args:
            closure: With `data`, it maps a batch to its loss, or to the pair `(loss, weight)`.
                Without, it takes nothing and calls `backward`.
            loss: The mean loss of the batch that `batches()` gave last.
            weight: What that mean was divided by, such as the batch's tokens. By default it is read
                from a cross-entropy, or else is the number of samples. Zero skips the batch.
        """
        if loss is None and self._is_held_back():
            return None
        return calls.step(self._run, closure, loss, weight)

    def solve(
        self,
        closure: Closure | None = None,
        *,
        tol: float | None = None,
        max_passes: float = 1000,
        max_seconds: float | None = None,
        progress: bool | None = None,
        callback: Callback | None = None,
        constraints: Constraint | Iterable[Constraint] | None = None,
    ) -> Result:
        """Iterate until converged, and warn with `ConvergenceWarning` if the run ends otherwise.

        Args:
            closure: As for `step`. A `LinearModel` needs none.
            tol: Bounds the relative residual, and the share of the objective that a Newton step
                could still gain. By default 1e-8 in float64 and 3e-6 in float32.
            max_passes: The most passes to make, at least 1.
            max_seconds: The run ends as `"budget"` at the first pass after this time. All ranks
                end together, as soon as one of them is late.
            progress: Whether to show a progress bar. By default, in a terminal or a notebook.
            callback: Called with the `Record` of each iteration. A true result ends the run.
            constraints: One `Constraint` or a list, for this call only. The call starts from the
                multipliers that the last call has found.
        """
        goal = Goal(tol, max_passes, progress, callback, max_seconds)
        if given := listed(constraints):
            return ConstrainedSolver(self._run, closure, goal, given).solve()
        return self._solve(closure, goal)

    def path(
        self,
        regularizers: Iterable[Proximable | None],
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
        remaining = iter(regularizers)
        for index, regularizer in enumerate(remaining):
            # Of a generator, the solves so far are the best guess of those to come.
            solves = 1 + operator.length_hint(remaining, 3 * index + 1)
            replaced = [group["regularizer"] for group in groups]
            iterations = self._run.engine.state.iterations
            try:
                for group in groups:
                    group["regularizer"] = regularizer
                result = self._solve(closure, Goal(tol, max_passes, warm=index > 0, solves=solves))
            except BaseException:
                if self._run.engine.state.iterations == iterations:
                    for group, old in zip(groups, replaced, strict=True):
                        group["regularizer"] = old
                raise
            yield result

    def _solve(self, closure: Closure | None, goal: Goal) -> Result:
        hooks = self._optimizer_step_pre_hooks, self._optimizer_step_post_hooks
        hooked = any((*hooks, _global_optimizer_pre_hooks, _global_optimizer_post_hooks))
        replaced = "step" in vars(self) or inspect.unwrap(type(self).step) is not _STEP
        return self._run.solve(closure, goal, self.step if hooked or replaced else None, hooked)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters to the problem. The curvature learnt so far is dropped."""
        super().add_param_group(param_group)
        *others, new = self.param_groups
        if new["lr"] == DEFAULT_RATE:  # any other rate shows by its value, also in a checkpoint
            notice_rate([new], has_stepped=False)
        if new["lr"] and any(GIVEN_RATE in group for group in others):  # zero freezes it
            self._own.notices.publish(self._own.notices.stepsize, [new])


_STEP = SPIRAL.step  # before torch wraps it


class AdaSPIRAL(SPIRAL):
    """`SPIRAL` whose stepsizes always adapt: `lipschitz` is only their first guess.

    With `direction=directions.LBFGS(5), sweep="shuffled"` it is the paper's adaptive table.
    """

    _always_adapt = True


def run_of(optimizer: SPIRAL) -> Run:
    """The optimizer's `Run`, for the Lightning callback's drivers."""
    return optimizer._run
