"""Shields modules from the side effects of trial evaluations.

An optimizer is given parameters, not modules. So a global forward hook, in place for the first
iteration only, finds the modules that the loss runs.
"""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_pre_hook
from torch.nn.parallel import DistributedDataParallel

Buffers = dict[tuple[nn.Module, str], Tensor]


class Modules:
    """Rewinds buffers such as BatchNorm's, and keeps DDP from averaging gradients by itself."""

    def __init__(self, distributed: bool) -> None:
        self.known: list[nn.Module] = []  # those that a framework runs without calling them
        self._distributed = distributed
        self._searching = True
        self._seen: set[nn.Module] = set()
        self._wrappers: list[DistributedDataParallel] = []
        self._start: Buffers = {}
        self._live: set[tuple[nn.Module, str]] = set()  # buffers that forward may write to
        self._stack = ExitStack()

    @contextmanager
    def shielded(self) -> Iterator[None]:
        """Within, buffers may change; afterwards they are those last passed to `keep`."""
        self._start = self.read()
        with self._stack:
            self._stack.callback(self.rewind)
            for wrapper in self._wrappers:
                self._stack.enter_context(wrapper.no_sync())
            if self._searching:
                warnings.filterwarnings(
                    "ignore", "Using `torch.compile.module.` when there are global"
                )
                self._stack.enter_context(register_module_forward_pre_hook(self._notice))
                for module in self.known:
                    self._notice(module, ())
            yield

    def read(self) -> Buffers:
        """A copy of the buffers."""
        values = {key: getattr(*key).detach().clone() for key in self._start}
        if self._searching:
            self._live.update(
                key for key in values if not torch.equal(values[key], self._start[key])
            )
        return values

    def write(self, values: Buffers) -> None:
        """Set the buffers."""
        for key, value in values.items():
            if getattr(*key).shape == value.shape:
                getattr(*key).data.copy_(value)
            else:
                setattr(*key, value.clone())

    def rewind(self) -> None:
        """Undo what evaluations did to the buffers."""
        self.write(self._start)

    def keep(self, values: Buffers) -> None:
        """Settle on the buffers that an accepted pass left. Constant ones are copied no more."""
        self._start = {
            key: value for key, value in {**self._start, **values}.items() if key in self._live
        }
        self._searching = False

    def _notice(self, root: nn.Module, inputs: object) -> None:
        if torch.compiler.is_compiling() or root in self._seen:
            return
        if type(torch.empty(0, device="cpu")) is not Tensor:  # torch 2.4 traces without saying so
            return
        for module in root.modules():
            if module in self._seen:
                continue
            if isinstance(module, DistributedDataParallel):
                self._silence(module)
            self._seen.add(module)
            for name, buffer in module.named_buffers(recurse=False):
                if buffer.layout == torch.strided:
                    self._start[module, name] = buffer.detach().clone()
                    if getattr(module, "track_running_stats", False):  # even if in eval mode now
                        self._live.add((module, name))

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
