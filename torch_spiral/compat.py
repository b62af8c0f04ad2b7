"""A replacement for `torch.optim.LBFGS` that needs no other change to a script."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from ._basics.checks import integer, number
from ._basics.formats import check_form
from ._data.ranks import ProcessGroup
from ._replay.domain import as_error_types
from ._replay.parameters import every, is_paused
from ._run.bounded import Limits, Rest, iterate_within
from ._run.optimizer import RunOptimizer
from ._run.options import Options
from ._run.run import Run
from .prox._base import Proximable

__all__ = ["LBFGS"]
_Loss = TypeVar("_Loss", bound=Tensor | float)
NO_LBFGS = (
    "This is no checkpoint of an LBFGS. Load it into an optimizer of the class that saved it, or "
    "load the model's weights alone."
)


class LBFGS(RunOptimizer, torch.optim.LBFGS):
    """`torch.optim.LBFGS` on SPIRAL's default, with bounds, regularizers and parameter groups.

    Each `step` draws fresh random numbers from torch, NumPy and Python, and holds them for all of
    its evaluations.

    Args:
        params: Parameters or groups. A group may set `"regularizer"` and `"weight_decay"`; the
            limits are those of the first.
        lr: Has no effect, since the linesearch finds each step's length.
        max_iter: The most iterations of one `step`.
        max_eval: The most evaluations of one `step`, by default `max_iter * 5 // 4`. The first
            iteration is made whatever it takes.
        tolerance_grad: A `step` ends once no entry of the gradient is larger. At a kink or bound
            of the regularizer, only the part that could lower the objective counts.
        tolerance_change: It also ends after two iterations in a row that lower the objective, or
            change every weight, by no more. Where rounding blurs the loss, its slopes measure the
            gain, and the `step` ends at the lowest point seen.
        history_size: The curvature pairs of a large model. A small one gets more, and in a long
            run a full matrix of at most 256 MiB. With a regularizer there are at most 50.
        line_search_fn: `None` or `"strong_wolfe"`, to the same effect: there is always a search.
        regularizer: For each tensor of every group that sets none, such as `prox.Box(0, 1)`.
        weight_decay: As for `SPIRAL`.
        process_group: As for `SPIRAL`. A model under `DistributedDataParallel` needs it.
        domain_errors: As for `SPIRAL`. Here an error of a library's own class, such as GPyTorch's
            `NanError`, rejects a trial too, if the closure raises it at that point alone.
    """

    _rest: Rest | None = None

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1,
        max_iter: int = 20,
        max_eval: int | None = None,
        tolerance_grad: float = 1e-7,
        tolerance_change: float = 1e-9,
        history_size: int = 100,
        line_search_fn: str | None = None,
        *,
        regularizer: Proximable | None = None,
        weight_decay: float = 0.0,
        process_group: ProcessGroup = None,
        domain_errors: type[Exception] | Sequence[type[Exception]] = (),
    ) -> None:
        number("lr", lr.reshape(()) if isinstance(lr, Tensor) else lr, 0, closed=True)
        if line_search_fn not in (None, "strong_wolfe"):
            raise ValueError(
                f"line_search_fn must be None or 'strong_wolfe', got {line_search_fn!r}."
            )
        defaults = {
            "lr": lr,
            "max_iter": max_iter,
            "max_eval": max_iter * 5 // 4 if max_eval is None else max_eval,
            "tolerance_grad": tolerance_grad,
            "tolerance_change": tolerance_change,
            "history_size": history_size,
            "line_search_fn": line_search_fn,
            "regularizer": regularizer,
            "weight_decay": weight_decay,
        }
        Optimizer.__init__(self, params, defaults)
        history = integer("history_size", int(self.param_groups[0]["history_size"]), 1)
        options = Options(
            history=history, redraw=False, domain_errors=as_error_types(domain_errors)
        )
        self._limits()
        run, parameters = Run(options, self.param_groups, self.state), every(self.param_groups)
        if not any(p.requires_grad for p in parameters):
            run.by_hand = parameters
        self._adopt(run.attach(None, process_group))

    def step(self, closure: Callable[[], _Loss]) -> _Loss:  # type: ignore[override]
        """Iterate within the limits, and return what the closure returned first.

        The closure computes the loss, calls `backward`, and returns the loss as a tensor or a
        number. Afterwards `.grad` is the loss's gradient at the new weights.
        """
        run, limits = self._run, self._limits()
        run.receive(closure)
        if is_paused(self.param_groups):
            with torch.enable_grad():
                return closure()
        engine, returned = run.prepare(), list[_Loss]()
        first, allocated = engine.state.spent, {id(p): p.grad for p in every(self.param_groups)}

        def evaluate() -> Any:
            loss, layout = closure(), run.engine.layout
            if not returned:
                returned.append(loss)
            if not isinstance(loss, Tensor):
                with contextlib.suppress(TypeError, ValueError):  # the run explains the contract
                    return torch.tensor(float(loss), dtype=layout.dtype, device=layout.device)
            return loss

        iterations, self._rest = iterate_within(run, evaluate, limits, self._rest)
        layout, here = run.engine.layout, run.engine.state.here
        assert here is not None
        for p, gradient in zip(layout.parameters, layout.views(here.gradient), strict=True):
            own = p.grad  # the script may hold on to one that it has allocated
            if own is None or own.is_sparse or own is not allocated[id(p)]:
                own = p.grad = torch.empty_like(p)
            own.detach().copy_(gradient)
        self._count(iterations, (run.engine.state.spent - first) // engine.oracle.samples)
        return returned[0]

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume. Of a checkpoint of `torch.optim.LBFGS`, the options and the counts are taken."""
        check_form(state_dict)
        entries, groups = state_dict["state"].values(), state_dict["param_groups"]
        if not all("max_eval" in group for group in groups):
            raise ValueError(NO_LBFGS)
        if "format_version" in state_dict or any("spiral" in entry for entry in entries):
            return super().load_state_dict(state_dict)
        if len(groups) != 1:
            raise ValueError(NO_LBFGS)
        self.param_groups[0].update({k: v for k, v in groups[0].items() if k in self.defaults})
        counts = state_dict["state"].get(0, {})
        self._counts().update({key: counts.get(key, 0) for key in ("n_iter", "func_evals")})
        return None

    def _limits(self) -> Limits:
        group = self.param_groups[0]
        most = (number(name, group[name], 0, closed=True) for name in ("max_iter", "max_eval"))
        return Limits(next(most), next(most), group["tolerance_grad"], group["tolerance_change"])

    def _counts(self) -> dict[str, Any]:
        return self.state[self.param_groups[0]["params"][0]]

    def _count(self, iterations: int, evaluations: int) -> None:
        """Callers watch `n_iter` for the end: some for a gain of one, and others for none."""
        counts = self._counts()
        counts["n_iter"] = counts.get("n_iter", 0) + (iterations or int(not counts.get("rests")))
        counts["func_evals"] = counts.get("func_evals", 0) + evaluations
        counts["rests"] = not iterations
