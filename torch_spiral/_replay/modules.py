"""Finds the modules that the loss runs, and which of their buffers are running state.

An optimizer is given parameters, not modules. So during the first pass, while the loss is being
evaluated, a forward hook notes the modules that this thread calls. That pass may set buffers up,
and keeps what it writes. What a later evaluation writes again is running state.
"""

import enum
import gc
import re
import threading
import warnings
import weakref
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_pre_hook
from torch.nn.parallel import DistributedDataParallel
from torch.nn.parameter import is_lazy
from torch.utils.weak import WeakIdKeyDictionary

from .buffers import Buffer, RunningState, Statistics, Value

GLOBAL_HOOKS = re.compile(r"Using `torch.compile\(module\)` when there are global")


class Phase(enum.IntEnum):
    """How far the sorting of the buffers has come."""

    SETTING_UP = 0  # the loss may write to a buffer for the first time, and that write stays
    SORTING = 1  # a buffer that the next evaluation writes to is running state
    SORTED = 2


class Modules:
    """Tells `state` what to track, and keeps DDP from averaging gradients by itself."""

    def __init__(self, parameters: list[Tensor], distributed: bool) -> None:
        self.state = RunningState()
        # modules that a framework runs without calling them, so no hook sees them
        self.known: list[nn.Module] = []
        self._distributed = distributed
        self._unowned = {id(p) for p in parameters if isinstance(p, nn.Parameter)}
        self._seen: weakref.WeakSet[nn.Module] = weakref.WeakSet()
        self._own = set(map(id, parameters))
        self._called: weakref.WeakSet[nn.Module] = weakref.WeakSet()
        self._norms: weakref.WeakSet[nn.Module] = weakref.WeakSet()
        # Each module with buffers: whether it has been seen to train, and the tracked names.
        self._holders: weakref.WeakKeyDictionary[nn.Module, tuple[bool, set[str]]]
        self._holders = weakref.WeakKeyDictionary()
        self._means = WeakIdKeyDictionary()  # the running means that are tracked
        self._wrappers: list[DistributedDataParallel] = []
        self._searching, self._phase = True, Phase.SETTING_UP  # the hook is on, for a whole pass
        self._has_buffers = False  # whether any module with buffers, or any norm, has been seen
        self._before: list[tuple[set[str] | None, str, Buffer, Value]] = []
        self._stack, self._thread = ExitStack(), 0

    def begin_pass(self) -> None:
        """Catch up with `train()`, after which a forward pass may write more."""
        if not self._has_buffers:
            return
        for module, (has_trained, names) in list(self._holders.items()):
            if module.training and not has_trained:
                self._holders[module] = True, names
                self._searching, self._phase = True, Phase.SETTING_UP
        for norm in self._norms:
            self._track_statistics(norm)

    def end_pass(self) -> None:
        """Stop searching for modules, since the loss has now seen every batch."""
        self._searching, self._phase = False, max(self._phase, Phase.SORTING)

    @property
    def seen(self) -> Iterable[nn.Module]:
        """The modules that the loss has run, with all their submodules."""
        return self._seen

    def foreign_weights(self) -> dict[int, float]:
        """The norm of each parameter that the loss uses and the optimizer does not train."""
        used = (p for module in self._called for p in module.parameters(recurse=False))
        others = {id(p): p for p in used if id(p) not in self._own and not is_lazy(p)}
        floating = {key: p for key, p in others.items() if p.is_floating_point()}
        return {key: float(p.detach().norm()) for key, p in floating.items()}

    def evaluating(self, trial: bool) -> AbstractContextManager[None]:
        """Enclose one evaluation of the loss, with its backward pass."""
        busy = self._searching or self._phase < Phase.SORTED or self._wrappers
        return self._watched(trial) if busy else nullcontext()

    @contextmanager
    def _watched(self, trial: bool) -> Iterator[None]:
        self._thread, sorts = threading.get_ident(), self._phase is Phase.SORTING
        with ExitStack() as self._stack:
            for wrapper in self._wrappers:
                self._stack.enter_context(wrapper.no_sync())
            for module in list(self._holders) if sorts else ():
                self._copy_buffers(module, again=True)
            if self._searching:
                self._stack.enter_context(_ignoring(GLOBAL_HOOKS))
                self._stack.enter_context(register_module_forward_pre_hook(self._on_call))
                for module in self.known:
                    self._adopt(module)
            try:
                yield
                if self._searching and _has_compiled():
                    self._adopt_compiled()
            except GeneratorExit:  # what has changed since the loop was left is not the loss's work
                self._before = []
                raise
            finally:
                self._sort()
        if sorts:
            self._phase = Phase.SORTED
        elif trial:  # as after a resume: a trial may not keep a whole pass of writes
            self._phase = max(self._phase, Phase.SORTING)

    def _sort(self) -> None:
        """Track the buffers that the loss has written to again. A first write stays, unless NaN."""
        before, self._before = self._before, []
        for tracked, name, buffer, value in before:
            if tracked is not None and buffer.narrow(value):
                tracked.add(name)
                self.state.add(buffer, value)
            elif tracked is None and buffer.is_spoilt(value) and buffer.narrow(value):
                buffer.write(value)

    def _on_call(self, module: nn.Module, inputs: object) -> None:
        if torch.compiler.is_compiling() or threading.get_ident() != self._thread:
            return
        # Under `torch.func` a buffer may be a temporary; and torch 2.4 traces without saying so.
        transformed = torch._C._functorch.peek_interpreter_stack() is not None
        if not transformed and type(torch.empty(0, device="cpu")) is Tensor:
            self._called.add(module)
            self._adopt(module)
            self._track_statistics(module)

    def _adopt(self, root: nn.Module) -> None:
        for module in () if root in self._seen else root.modules():
            if module in self._seen:
                continue
            if isinstance(module, DistributedDataParallel):
                self._silence(module)
            self._seen.add(module)
            own = self._unowned.intersection(map(id, module.parameters(recurse=False)))
            self._unowned -= own
            if _is_norm(module):
                if own:  # it may be called later; others, such as a copy's, count once they are
                    self._track_statistics(module)
            elif len(_buffers_of(module)):
                self._holders[module], self._has_buffers = (module.training, set()), True
                self._copy_buffers(module, again=False)

    def _adopt_compiled(self) -> None:
        """Hooks do not run in compiled code, so look among all objects for the missing modules."""
        if missing := set(self._unowned):
            alive = [item for item in gc.get_objects() if issubclass(type(item), nn.Module)]
            for module in alive:
                built = "_modules" in vars(module)
                if built and not missing.isdisjoint(map(id, module.parameters())):
                    self._adopt(module)
            self._unowned.clear()
        for module in list(self._seen):
            self._track_statistics(module)

    def _copy_buffers(self, module: nn.Module, *, again: bool) -> None:
        holder, tracked = _buffers_of(module), self._holders[module][1]
        for name, tensor in holder.items():
            if name not in tracked and not is_lazy(tensor):
                buffer = Buffer(holder, name)
                self._before.append((tracked if again else None, name, buffer, buffer.read()))

    def _track_statistics(self, module: Any) -> None:
        if not _is_norm(module):
            return
        self._norms.add(module)
        self._has_buffers = True
        mean = getattr(module, "running_mean", None)
        if module.training and not (mean is None or is_lazy(mean) or mean in self._means):
            statistics = self._means[mean] = Statistics(module)
            self.state.add(statistics, statistics.read())

    def _silence(self, wrapper: DistributedDataParallel) -> None:
        if not self._distributed and wrapper.process_group.size() > 1:
            raise ValueError(
                "The model is wrapped in DistributedDataParallel, which averages gradients but not "
                "the loss. Pass process_group=torch.distributed.group.WORLD to the optimizer."
            )
        if wrapper.static_graph:
            raise ValueError("DDP's static_graph=True cannot work with no_sync. Turn it off.")
        wrapper.require_forward_param_sync = False  # a broadcast, which a short shard would miss
        self._wrappers.append(wrapper)
        self._stack.enter_context(wrapper.no_sync())


@contextmanager
def _ignoring(message: re.Pattern[str]) -> Iterator[None]:
    """Silence one warning. `catch_warnings` would also undo what others change meanwhile."""
    filters: Any = warnings.filters
    filters.insert(0, entry := ("ignore", message, UserWarning, None, 0))
    try:
        yield
    finally:
        with suppress(ValueError):
            filters.remove(entry)


def _is_norm(module: nn.Module) -> bool:
    return getattr(module, "track_running_stats", None) is True and "running_var" in _buffers_of(
        module
    )


def _buffers_of(module: nn.Module) -> Any:
    return vars(module)["_buffers"]


def _has_compiled() -> bool:
    return bool(torch._dynamo.convert_frame.input_codes.seen)
