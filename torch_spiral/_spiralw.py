"""`SPIRALW`: the averaged step of `_step/` as an ordinary `torch.optim.Optimizer`."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from ._basics.warn import warn
from ._step import hosts, saved
from ._step.groups import GIVEN_MAX_LR, Reader, check_parameter, is_cycled
from ._step.member import Member, Settings
from ._step.rate.state import copied, longest_distance
from ._step.rate.step import AveragedStep
from ._step.sharded.layout import local, local_gradients, sharding_of
from .prox._base import Proximable

DEFAULT_RATE = 1e-3  # AdamW's, so that a group without a rate keeps its ratio to the others
RATE_NOT_NEEDED = (
    "SPIRALW needs no learning rate: the level of lr and its schedule do not set the step. Only "
    "the ratios between groups count, and zero freezes a group. To cap the step, as PPO needs, "
    "pass max_lr."
)
NOT_FINITE = (
    "A gradient held NaN or inf, so SPIRALW skipped {} and changed nothing there; "
    "opt.step_was_skipped tells of each such step. Check the batches for NaN, and the loss for an "
    "overflow."
)
FOREIGN = (
    "The checkpoint is of another optimizer, whose state SPIRALW cannot use. It has taken the "
    "groups' options, and starts anew from the model's present weights."
)


class SPIRALW(Optimizer):
    """Trains a network with nothing to tune. It takes the place, and the arguments, of `AdamW`.

    It finds its own step and its own weight decay, and needs no schedule: the model holds a point
    near the mean of all steps, so it can be validated or saved at any time.

    Args:
        params: Parameters or groups, on any devices, in half, single or double precision.
        lr: Not needed. Only the ratios between the groups' rates count, and zero freezes a group.
        betas: Ignored. The mean of the steps takes the place of momentum.
        eps: Ignored. The step does not depend on the units of the loss.
        weight_decay: Decoupled. `None` is the automatic decay of matrices, and 0 is none. Any other
            number adds AdamW's decay to the automatic one; the usual 0.01 or 0.1 adds little.
        amsgrad: It must be false.
        maximize: Whether to ascend.
        foreach: Ignored. Tensors of one shape always share their operations.
        capturable: It must be false.
        differentiable: It must be false.
        fused: Ignored.
        max_lr: No tensor moves by more than this in one step, as a root mean square.
        regularizer: From `prox` or your own, for each tensor of every group that sets none. The
            model has its exact zeros, and meets its constraint, after every step. Only a limit on
            size, such as `prox.TopK`, is eased for the first 100 steps from a dense start.
    """

    _zero: Callable[[], Any] | None = None
    _added: Mapping[Tensor, Proximable] = {}  # by a host, for parameters whose group has none

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor | None = None,
        betas: tuple[float | Tensor, float | Tensor] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float | None = None,
        amsgrad: bool = False,
        *,
        maximize: bool = False,
        foreach: bool | None = None,
        capturable: bool = False,
        differentiable: bool = False,
        fused: bool | None = None,
        max_lr: float | None = None,
        regularizer: Proximable | None = None,
    ) -> None:
        defaults = {
            "lr": DEFAULT_RATE if lr is None else lr,
            "betas": betas,
            "eps": eps,
            "weight_decay": weight_decay,
            "amsgrad": amsgrad,
            "maximize": maximize,
            "foreach": foreach,
            "capturable": capturable,
            "differentiable": differentiable,
            "fused": fused,
            "max_lr": max_lr,
            "regularizer": regularizer,
            # In each group, since `torch.distributed.checkpoint` drops any other entry.
            "format_version": saved.FORMAT_VERSION,
        }
        self._averaged, self._reader, self._told = AveragedStep(), Reader(), set[str]()
        self._zero = hosts.enclosing_zero()
        super().__init__(params, defaults)
        if lr is not None:
            self._tell(RATE_NOT_NEEDED)

    @property
    def stepsize(self) -> float:
        """The length of the steps, relative to the size of the weights; 0 before the first.

        It is what to log in place of `group["lr"]`. Reading it waits for the device.
        """
        states = (self.state.get(p, {}) for group in self.param_groups for p in group["params"])
        return longest_distance(states)

    @property
    def step_was_skipped(self) -> bool:
        """Whether the last step changed nothing, since a gradient was not finite.

        Reading it waits for the device.
        """
        return self._averaged.was_skipped

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Step each parameter that has a `.grad`. A `closure` is called once, before that.

        Returns:
            What the closure returned, or `None`.
        """
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        self._take_step()
        return loss

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters. They warm up on their own, and the others keep their state."""
        has_rate = isinstance(param_group, dict) and "lr" in param_group
        super().add_param_group(param_group)
        source = self.defaults if is_cycled(param_group) else param_group
        param_group[GIVEN_MAX_LR] = source["max_lr"]
        try:
            Reader().settings(self.param_groups[-1:])
            if has_rate and param_group["lr"]:
                self._tell(RATE_NOT_NEEDED)
        except BaseException:
            self.param_groups.pop()
            raise

    def state_dict(self) -> dict[str, Any]:
        """As in all of `torch.optim`. Regularizers are not part of it."""
        self._averaged.read()
        self._report_skips()

        def strip(_: Optimizer, packed: dict[str, Any]) -> None:
            for group in packed["param_groups"]:
                group["regularizer"] = None

        # As the first hook, so that the user's hooks see the finished dictionary.
        with self.register_state_dict_post_hook(strip, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume bit for bit. A checkpoint that does not fit is refused before anything changes."""
        saved.check_form(state_dict, keys=())  # a hook of the user's may yet unwrap it
        groups, states, options = self.param_groups, {}, (*self.defaults, GIVEN_MAX_LR)

        # torch would round the state to the parameters' dtype, so it goes round torch's loader.
        def take_out(_: Optimizer, given: dict[str, Any]) -> dict[str, Any]:
            saved.check_form(given)
            if all("format_version" in group for group in given["param_groups"]):
                states.update(saved.states_of(given, groups))
            elif given["state"]:
                warn(FOREIGN, UserWarning)
            return {**given, "state": {}}

        def put_back(_: Optimizer) -> None:
            self.state.update(states)
            for new, old in zip(self.param_groups, groups, strict=True):
                new.update({key: old[key] for key in options if key not in new})
                new.update(regularizer=old.get("regularizer"), format_version=saved.FORMAT_VERSION)

        with (
            self.register_load_state_dict_pre_hook(take_out),
            self.register_load_state_dict_post_hook(put_back, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        # A plain pickle of a view would hold the whole stack that it is part of.
        state = self.state.copy()
        state.update({key: copied(own) for key, own in state.items() if isinstance(own, dict)})
        return {**super().__getstate__(), "state": state, "_added": self._added}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._averaged, self._reader = AveragedStep(), Reader()
        self.__dict__.setdefault("_told", {RATE_NOT_NEEDED})

    @torch._disable_dynamo
    def _take_step(self) -> None:
        stepped: dict[Tensor, Settings] = {}
        groups, whole = self.param_groups, getattr(self._zero and self._zero(), "param_groups", ())
        for group, settings in zip(groups, self._reader.settings(groups, whole), strict=True):
            for p in group["params"]:
                if (state := self.state.get(p)) or p.grad is not None:
                    stepped[p] = self._with_added(p, settings) if self._added else settings
                    if not state:
                        self._check(p, stepped[p])
        members = {
            p: Member(local(p), gradient, self.state.get(p, {}), settings, sharding_of(p))
            for (p, settings), gradient in zip(
                stepped.items(), local_gradients([*stepped]), strict=True
            )
        }
        try:
            self._averaged.take(list(members.values()))
        finally:
            self.state.update({p: member.state for p, member in members.items() if member.state})
        self._report_skips()

    def _with_added(self, p: Tensor, settings: Settings) -> Settings:
        if settings.regularizer is not None or (given := self._added.get(p)) is None:
            return settings
        return settings._replace(regularizer=self._reader.rule(("added", id(given)), given, [p]))

    def _check(self, p: Tensor, settings: Settings) -> None:
        check_parameter(p)
        if hosts.is_flat_piece(p) and p.ndim == 1:
            hosts.check_flat_piece(settings)
            self._tell(hosts.FLAT_PIECES)

    def _report_skips(self) -> None:
        if count := self._averaged.skips():
            warn(NOT_FINITE.format("a step" if count == 1 else f"{count} steps"), RuntimeWarning)

    def _tell(self, message: str) -> None:
        if message not in self._told:
            self._told.add(message)
            warn(message, UserWarning)


def add_regularizers(optimizer: SPIRALW, regularizers: Mapping[Tensor, Proximable]) -> None:
    """Regularize single tensors, without splitting the groups that schedulers count."""
    optimizer._added = regularizers
