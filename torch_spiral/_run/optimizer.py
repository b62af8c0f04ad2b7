"""What `torch.optim` expects of an optimizer, for one that delegates to a `Run`."""

from collections import defaultdict
from typing import Any

from torch.optim.optimizer import Optimizer

from .._basics.formats import check_form
from .._legacy import format_4
from .._legacy.format_1 import upgraded_optimizer
from .._replay.parameters import unfrozen
from .._spiralw.groups import restore_default_rate
from .._step import KEYS
from . import checkpoint
from .notices import GIVEN_RATE
from .options import check_group_keys
from .result import Record
from .run import Run

OWN_KEYS = ("format_version", "spiral", "checksum")

STEP_KEYS = KEYS | format_4.KEYS  # of bare steps, in any format


class RunOptimizer(Optimizer):
    """The base of `SPIRAL` and the drop-in: their groups, checkpoints and pickles."""

    _reports_stepsize = False  # in `group["lr"]`

    _own: Run

    def _adopt(self, run: Run) -> None:
        self._own = run
        self._list_parameters()

    def _list_parameters(self) -> None:
        """Give `state` an entry, or `torch.distributed.checkpoint` would call `step` to fill it."""
        for group in self.param_groups:
            for p in group["params"]:
                self.state.setdefault(p, {})

    @property
    def _run(self) -> Run:
        # torch replaces both when it loads.
        self._own.groups, self._own.states = self.param_groups, self.state
        return self._own

    @property
    def last(self) -> Record | None:
        """The `Record` of the latest iteration, counted from the optimizer's start."""
        return self._run.engine.last

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters to the problem. The curvature learnt so far is dropped."""
        if isinstance(param_group, dict):
            check_group_keys(param_group, self.defaults)
        Optimizer.add_param_group(self, param_group)
        if hasattr(self, "_own"):  # torch's constructor calls this too
            try:
                self._run.prepare()
            except BaseException:
                self.param_groups.pop()
                raise
            self._list_parameters()

    def state_dict(self) -> dict[str, Any]:
        """The state after the last whole iteration, with each group's `weight_decay`.

        Regularizers and the other options are not part of it.
        """
        # As the first hook, so that the user's hooks see the finished dictionary.
        with self.register_state_dict_post_hook(lambda _, d: self._complete(d), prepend=True):
            return Optimizer.state_dict(self)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume bit for bit. A checkpoint that does not fit is refused before anything changes.

        As in all of `torch.optim`, its `weight_decay` replaces that of each group.
        """
        check_form(state_dict, keys=())  # a hook of the user's may yet unwrap it
        if (host := self._run.host) is not None and host.defers(state_dict):
            return
        regularizers = [group["regularizer"] for group in self.param_groups]
        loaded: list[checkpoint.Loaded] = []

        # Both are hooks, so that the user's hooks come before the first and after the second.
        def read(_: Optimizer, saved: dict[str, Any]) -> dict[str, Any]:
            check_form(saved)
            saved = _unpacked(saved)
            loaded.append(self._run.read(saved))
            return saved

        def install(_: Optimizer) -> None:
            for group, regularizer in zip(self.param_groups, regularizers, strict=True):
                group["regularizer"] = regularizer
            self._run.install(loaded[0], None)
            self._run.notices.stepsize = unfrozen(self.param_groups)[0]["lr"]
            # `torch.distributed.checkpoint` drops the keys that a new optimizer's groups lack.
            if (
                self._reports_stepsize
                and loaded[0].state.iterations
                and not loaded[0].bare.has_stepped
            ):
                for group in self.param_groups:
                    group.setdefault(GIVEN_RATE, self.defaults["lr"])

        with (
            self.register_load_state_dict_pre_hook(read),
            self.register_load_state_dict_post_hook(install, prepend=True),
        ):
            Optimizer.load_state_dict(self, state_dict)

    def __getstate__(self) -> dict[str, Any]:
        state = defaultdict(dict, {p: _without_steps(own) for p, own in self.state.items()})
        return {**Optimizer.__getstate__(self), "state": state, "run": self._run.to_pickle()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = upgraded_optimizer(state)
        Optimizer.__setstate__(self, {key: value for key, value in state.items() if key != "run"})
        if "run" in state:  # torch also calls this to load a `state_dict`
            self._own = Run.from_pickle(state["run"], self.param_groups, self.state)
        for key in ("lr", GIVEN_RATE):
            restore_default_rate([self.defaults, *self.param_groups], key)
        self._list_parameters()

    def _complete(self, packed: dict[str, Any]) -> dict[str, Any]:
        own, trainable = self._run.state_dict(), []
        for group, live in zip(packed["param_groups"], self.param_groups, strict=True):
            del group["regularizer"]
            group["weight_decay"] = float(group["weight_decay"])  # `torch.load` refuses NumPy's
            members = zip(group["params"], live["params"], strict=True)
            trainable += [index for index, p in members if p.requires_grad]
        # Once more, for `torch.distributed.checkpoint`, which keeps `state` alone. It saves a tuple
        # whole, whatever the shapes within. The tensors are shared, so files are no larger.
        state = {index: dict(entry) for index, entry in packed["state"].items()}
        for index, copy in enumerate(own["spiral"].get("bare", {}).get("states", ())):
            state.setdefault(index, {}).update(copy)  # in place of views that later steps change
        state.setdefault(next(iter(trainable), 0), {})["spiral"] = (own,)
        return {**packed, "state": state, **own}


def _without_steps(state: dict[str, Any]) -> dict[str, Any]:
    """A parameter's state less that of bare steps, which our own entries hold too."""
    return {key: value for key, value in state.items() if key not in STEP_KEYS}


def _unpacked(saved: dict[str, Any]) -> dict[str, Any]:
    """The checkpoint without the copy of our entries in `state`, or with it in their place."""
    if not isinstance(saved["state"], dict):
        return saved
    state = {index: _without_steps(entry) for index, entry in saved["state"].items()}
    copies = [entry.pop("spiral") for entry in state.values() if "spiral" in entry]
    lost = copies and not any(key in saved for key in OWN_KEYS)
    return {**saved, "state": state, **(copies[0][0] if lost else {})}
