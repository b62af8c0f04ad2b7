"""`SPIRALW`: the step of `_step/` as an ordinary `torch.optim.Optimizer`."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from .._basics.formats import FORMAT_VERSION, check_form
from .._basics.warn import warn
from .._legacy import format_4
from .._step import Member, Settings, Step, longest_distance
from .._step.sharded.layout import is_sharded, local, local_gradients, sharding_of
from ..prox._base import Proximable
from . import hosts, saved
from .groups import (
    DEFAULT_DECAY,
    DEFAULT_RATE,
    GIVEN_MAX_LR,
    HAS_RATE,
    Reader,
    check_parameter,
    is_cycled,
    notice_rate,
    restore_default_rate,
)
from .ratios import relative

NOT_FINITE = (
    "A gradient held NaN or inf, or was too large to square, so SPIRALW skipped {} and moved "
    "nothing there; opt.step_was_skipped tells of each such step. Check the batches for NaN, and "
    "the loss for an overflow."
)
FOREIGN = (
    "The checkpoint is of another optimizer, whose state SPIRALW cannot use. It keeps its own "
    "options, and starts anew from the model's present weights."
)
CAPTURED = (
    "SPIRALW's work differs from step to step, so a CUDA graph cannot replay it. Capture the "
    "forward and backward passes alone, and call step() outside the graph."
)


class SPIRALW(Optimizer):
    """Trains a network in a script that was written for `AdamW`, whose arguments it obeys.

    A weight matrix moves about as far as under AdamW, along its whitened gradient. Every other
    tensor takes AdamW's own step.

    Args:
        params: Parameters or groups, on any devices, in half, single or double precision.
        lr: As in AdamW, whoever writes it and whenever. Without one, see `find_rate`.
        betas: As in AdamW.
        eps: As in AdamW.
        weight_decay: As in AdamW. Where the rate is found, the default stands for an automatic
            decay of matrices, 0 is none, and any other number adds to the automatic one.
        amsgrad: As in AdamW. Such a group is not whitened.
        maximize: As in AdamW.
        foreach: It has no effect. Tensors always share their operations.
        capturable: It has no effect. A step refuses to be captured in a CUDA graph.
        differentiable: It must be false.
        fused: As in AdamW, it lets a `GradScaler` step without waiting for the device.
        max_lr: No tensor moves by more than this in one step, as a root mean square.
        regularizer: From `prox` or your own, for each tensor of every group that sets none. The
            model has its exact zeros, and meets its constraint, after every step. Only a limit on
            size, such as `prox.TopK`, is eased for the first 100 steps from a dense start.
        find_rate: `False` obeys `lr`. `True` finds the length of the steps, needs no schedule, and
            heeds neither `betas` nor `eps`, and of `lr` only the ratios between the groups. `None`
            obeys, unless the script gives no rate at all and attaches no scheduler.
    """

    _zero: Callable[[], Any] | None = None
    _added: Mapping[Tensor, Proximable] = {}  # by a host, for parameters whose group has none
    _find_rate: bool | None = None
    _had_matrices = False  # in the groups as they were added

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor | None = None,
        betas: tuple[float | Tensor, float | Tensor] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float | None = DEFAULT_DECAY,
        amsgrad: bool = False,
        *,
        maximize: bool = False,
        foreach: bool | None = None,
        capturable: bool = False,
        differentiable: bool = False,
        fused: bool | None = None,
        max_lr: float | None = None,
        regularizer: Proximable | None = None,
        find_rate: bool | None = None,
    ) -> None:
        if find_rate is not None and not isinstance(find_rate, bool):
            raise TypeError(f"find_rate must be True, False or None, got {find_rate!r}.")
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
            "regularizer": regularizer,
            # In each group, since `torch.distributed.checkpoint` drops any other entry.
            "format_version": FORMAT_VERSION,
        }
        defaults |= {} if max_lr is None else {"max_lr": max_lr}  # schedulers have that key too
        defaults |= {} if lr is None or find_rate else {HAS_RATE: True}
        self._find_rate, self._zero = find_rate, hosts.enclosing_zero()
        self._begin()
        super().__init__(params, defaults)
        if self._finds_rate():
            relative(self._reader.settings(self.param_groups), self.param_groups)  # it may raise

    @property
    def stepsize(self) -> float:
        """The highest `lr` of the groups.

        Where the rate is found, it is the length of the steps relative to the size of the weights,
        and 0 before the first. Reading that waits for the device.
        """
        if not self._finds_rate():
            return max(float(group["lr"]) for group in self.param_groups)
        states = (self.state.get(p, {}) for group in self.param_groups for p in group["params"])
        return longest_distance(states)

    @property
    def step_was_skipped(self) -> bool:
        """Whether the last step moved nothing, since a gradient was not finite.

        Reading it waits for the device.
        """
        return self._step.skips.was_skipped

    @property
    def _step_supports_amp_scaling(self) -> bool:
        # Only on request, as in AdamW: Lightning refuses to clip for an optimizer that has it.
        return bool(self.defaults.get("fused"))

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
        """Add parameters. The others keep their state."""
        super().add_param_group(param_group)
        source = self.defaults if is_cycled(param_group) else param_group
        param_group[GIVEN_MAX_LR] = source.get("max_lr")
        try:
            Reader().settings([param_group])
        except BaseException:
            self.param_groups.pop()
            raise
        self._had_matrices |= hosts.has_matrices([param_group])
        if self._find_rate is None:
            notice_rate(self.param_groups[-1:], has_stepped=False)

    def state_dict(self) -> dict[str, Any]:
        """As in all of `torch.optim`. Regularizers are not part of it."""
        self._finds_rate()  # which records a rate that has been written since the last step
        self._report_skips(wait=True)

        def strip(_: Optimizer, packed: dict[str, Any]) -> None:
            for group in packed["param_groups"]:
                group["regularizer"] = None

        # As the first hook, so that the user's hooks see the finished dictionary.
        with self.register_state_dict_post_hook(strip, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume bit for bit, or go on from a checkpoint of AdamW.

        One that is damaged or does not fit is refused before anything changes.
        """
        check_form(state_dict, keys=())  # a hook of the user's may yet unwrap it
        self._finds_rate()
        groups, states = self.param_groups, {}

        # torch would round the state to the parameters' dtype, so it goes round torch's loader.
        def take_out(_: Optimizer, given: dict[str, Any]) -> dict[str, Any]:
            theirs, found = saved.unpacked(given, groups, takes_adams=not self._find_rate)
            if found is None:
                warn(FOREIGN, UserWarning)
            states.update(found or {})
            return {**given, "state": {}, "param_groups": theirs}

        def put_back(_: Optimizer) -> None:
            self.state.update(states)
            for new, old in zip(self.param_groups, groups, strict=True):
                new.update(regularizer=old.get("regularizer"), format_version=FORMAT_VERSION)

        with (
            self.register_load_state_dict_pre_hook(take_out),
            self.register_load_state_dict_post_hook(put_back, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        self._finds_rate()
        return super().__getstate__() | {"_added": self._added, "_find_rate": self._find_rate}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._begin()
        restore_default_rate([self.defaults, *self.param_groups])
        states = [(p, own) for p, own in self.state.items() if isinstance(p, Tensor)]
        self.state.update({p: format_4.converted(own) for p, own in states})

    def _begin(self) -> None:
        """Make all that the state does not hold."""
        self._step, self._reader = Step(), Reader()
        self._has_told_of_pieces = False

    def _finds_rate(self) -> bool:
        if self._find_rate is not None:
            return self._find_rate
        return not notice_rate(self.param_groups, has_stepped=bool(self.state))

    def _settings(self) -> list[Settings]:
        settings = self._reader.settings(self.param_groups)
        if not self._finds_rate():
            return settings
        whole = getattr(self._zero and self._zero(), "param_groups", ())
        return relative(settings, whole or self.param_groups)

    @torch._disable_dynamo
    def _take_step(self) -> None:
        if torch.cuda.is_available() and torch.cuda.is_current_stream_capturing():
            raise RuntimeError(CAPTURED)
        parameters, members = self._members()
        new = [(p, m.state) for p, m in zip(parameters, members, strict=True) if not m.state]
        try:
            if (scale := getattr(self, "grad_scale", None)) is not None:
                hosts.unscale(members, scale)
            self._step.take(members, getattr(self, "found_inf", None))
        finally:
            self.state.update({p: state for p, state in new if state})
        self._report_skips()

    def _members(self) -> tuple[list[Tensor], list[Member]]:
        """The parameters that have a gradient."""
        parameters, rows = [], []
        for group, shared in zip(self.param_groups, self._settings(), strict=True):
            for p in group["params"]:
                if p.grad is not None and p.numel():
                    state = self.state.get(p)
                    settings = self._with_added(p, shared) if self._added else shared
                    if not state:
                        self._check(p, group, settings)
                    parameters.append(p)
                    rows.append((state or {}, settings))
        pairs = zip(parameters, rows, strict=True)
        if not any(map(is_sharded, parameters)):
            return parameters, [Member(p, p.grad, *row) for p, row in pairs]
        triples = zip(pairs, local_gradients(parameters), strict=True)
        return parameters, [Member(local(p), g, *row, sharding_of(p)) for (p, row), g in triples]

    def _with_added(self, p: Tensor, settings: Settings) -> Settings:
        if settings.regularizer is not None or (given := self._added.get(p)) is None:
            return settings
        return settings._replace(regularizer=self._reader.rule(("added", id(given)), given, [p]))

    def _check(self, p: Tensor, group: dict[str, Any], settings: Settings) -> None:
        check_parameter(p, group)
        if p.ndim == 1 and (
            hosts.is_flat_piece(p)
            or (self._had_matrices and not hosts.has_matrices(self.param_groups))
        ):
            hosts.check_flat_piece(settings)
            if not self._has_told_of_pieces:
                self._has_told_of_pieces = True
                warn(hosts.FLAT_PIECES, UserWarning)

    def _report_skips(self, *, wait: bool = False) -> None:
        if count := self._step.skips.unreported(wait=wait):
            warn(NOT_FINITE.format("a step" if count == 1 else f"{count} steps"), RuntimeWarning)


def add_regularizers(optimizer: SPIRALW, regularizers: Mapping[Tensor, Proximable]) -> None:
    """Regularize single tensors, without splitting the groups that schedulers count."""
    optimizer._added = regularizers
