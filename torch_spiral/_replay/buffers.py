"""Running state: the buffers that a forward pass writes to, and their values after each pass."""

import math
import weakref
from collections.abc import Iterable, MutableMapping
from typing import NamedTuple

import torch
from torch import Tensor, nn

from .._basics.scalars import dots


class Value(NamedTuple):
    """A buffer at one time. Assigning to it binds other memory, which is not ours to write to."""

    binding: tuple[Tensor, Tensor] | None  # the tensor and its `.data`
    contents: list[Tensor]  # copies, if a forward pass writes in place

    @property
    def address(self) -> int:
        """The address of the memory that the buffer is bound to."""
        return self.binding[1].data_ptr() if self.binding else 0


class Buffer:
    """One buffer of a module."""

    def __init__(self, holder: MutableMapping[str, Tensor | None], name: str) -> None:
        self._holder, self._name = holder, name
        self._in_place = True  # whether the loss may write in place; `narrow` finds that out

    def read(self) -> Value:
        """Copy the present contents, so that they can be written back later."""
        if (tensor := self._tensor()) is None or tensor.layout != torch.strided:
            return Value(None, [])
        return Value((tensor, tensor.data), [tensor.data.clone()] if self._in_place else [])

    def write(self, value: Value) -> None:
        """Go back to `value`. A new shape stays, since that is how a cache is set up."""
        if value.binding is None or (now := self._tensor()) is None:
            return
        tensor, memory = value.binding
        if (now.shape, now.dtype, now.device) == (memory.shape, memory.dtype, memory.device):
            self._holder[self._name] = tensor
            if tensor.data_ptr() != memory.data_ptr():
                tensor.data = memory
            if self._in_place:
                memory.copy_(value.contents[0])

    def narrow(self, before: Value) -> bool:
        """Return whether the buffer has changed since `before`.

        From now on `write` copies into it only if the loss has changed it in place.
        """
        if before.binding is None or (now := self._tensor()) is None:
            return False
        memory = before.binding[1]
        self._in_place = not (
            torch.equal(memory, old := before.contents[0])
            or (
                torch.equal(memory.nan_to_num(), old.nan_to_num())
                and torch.equal(memory.isnan(), old.isnan())
            )
        )
        return self._in_place or now.data_ptr() != memory.data_ptr()

    def is_spoilt(self, before: Value) -> bool:
        """Whether it has come to hold a NaN."""
        now = self._tensor()
        has_nan = now is not None and before.contents and bool(now.isnan().any())
        return bool(has_nan) and not before.contents[0].isnan().any()

    def _tensor(self) -> Tensor | None:
        return self._holder[self._name] if self._name in self._holder else None  # noqa: SIM401


class Statistics:
    """The moving averages of a BatchNorm or InstanceNorm, in the tensors it was called with."""

    def __init__(self, norm: nn.Module) -> None:
        names = "running_mean", "running_var", "num_batches_tracked"
        tensors = [getattr(norm, name, None) for name in names]
        self._tensors = [weakref.ref(tensor) for tensor in tensors if tensor is not None]
        self._norm = weakref.ref(norm)

    @property
    def is_gone(self) -> bool:
        """Whether the module or its statistics have been freed."""
        return any(tensor() is None for tensor in (self._norm, *self._tensors))

    def read(self) -> Value:
        """Copy the present contents, so that they can be written back later."""
        return Value(None, [tensor.clone() for tensor in self._memory()])

    def write(self, value: Value) -> None:
        """Go back to `value`."""
        if memory := self._memory():
            torch._foreach_copy_(memory, value.contents)

    def limit(self, start: Value, end: Value, batches: int) -> Value:
        """Where they would come to rest if the pass from `start` to `end` were repeated."""
        if not end.contents:
            return end
        (mean, variance, *count), momentum = end.contents, getattr(self._norm(), "momentum", 0)
        calls = (count[0] - start.contents[2]).to(mean.dtype) if count else mean.new_zeros(())
        calls = calls.where(calls > 0, batches)  # InstanceNorm does not count
        if momentum is None:  # a plain mean of all calls so far
            renewed = calls / count[0].clamp(min=calls) if count else calls.new_ones(())
        else:
            renewed = 1 - (1 - momentum) ** calls if momentum else calls.new_ones(())
        mean, variance = (
            old + (new - old) / renewed
            for old, new in zip(start.contents, (mean, variance), strict=False)
        )
        return Value(None, [mean, variance.clamp_(min=0), *count])

    def _memory(self) -> list[Tensor]:
        tensors = [tensor() for tensor in self._tensors]
        return [] if self.is_gone else [tensor.data for tensor in tensors if tensor is not None]


Values = dict[Buffer | Statistics, Value]


class RunningState:
    """Within a transaction each pass starts from the same values, and one pass's are kept."""

    def __init__(self) -> None:
        self._start: Values = {}  # the values that the model has outside our passes
        self._origin: Values = {}  # those values before any edit of the user's
        self._pass_start: Values = {}
        # The values of the pass under way, while the user's other code runs.
        self._aside: Values | None = None

    @property
    def has_own_rule(self) -> bool:
        """Whether any buffer is tracked that is no norm's statistic, and that the loss may read."""
        return Buffer in map(type, self._start)

    def add(self, part: Buffer | Statistics, value: Value) -> None:
        """Track `part`, which had `value` before the loss wrote to it."""
        self._start[part] = self._origin[part] = self._pass_start[part] = value

    def begin(self) -> None:
        """Start a transaction."""
        self._aside = None
        if self._start:
            parts = (part for part in self._start if not getattr(part, "is_gone", False))
            self._origin = self._pass_start = self._start = _read(parts)

    def end(self) -> None:
        """Leave the model with the values that were kept."""
        if self._aside is None:
            self.rewind()

    def rewind(self) -> None:
        """Start a pass."""
        if self._start:
            self._pass_start = self._start
            write(self._start)

    def suspend(self) -> None:
        """Put the pass under way aside, for code that is no part of the loss."""
        if self._aside is None:
            self._aside = _read(self._start)
            write(self._start)

    def resume(self) -> None:
        """Go on with that pass. What the other code did will be put back after it."""
        if self._aside is not None:
            self._start = _read(self._start)
            write(self._aside)
            self._aside = None

    def read(self) -> Values:
        """Copy the present contents, so that they can be written back later."""
        return _read(self._start)

    def after_pass(self, batches: int) -> tuple[Values, float]:
        """What to keep if the pass is accepted, and by what share the other buffers have moved."""
        if not self._start:
            return {}, 0.0
        values, sizes = self.read(), []
        for part, end in values.items():
            start = self._pass_start[part]
            if isinstance(part, Statistics):
                values[part] = part.limit(start, end, batches)
            elif (old := _numbers(start)).shape == (new := _numbers(end)).shape:
                change = (new - old).abs()
                counts = (change == change.round()).all()  # a counter never comes to rest
                sizes += [change.norm() * ~counts, new.norm()]
        found = dots(*sizes)
        shares = (moved / (size or 1) for moved, size in zip(found[::2], found[1::2], strict=True))
        return values, max(filter(math.isfinite, shares), default=0.0)

    def keep(self, values: Values) -> None:
        """Settle on `values`, except where code outside the loss has set a buffer meanwhile."""
        if not self._start:
            return
        kept = dict(self._start)
        for part in values.keys() & kept.keys():
            own, origin, new = kept[part], self._origin[part], values[part]
            if own is origin:
                kept[part] = new
            elif own.address == origin.address:
                triples = zip(own.contents, origin.contents, new.contents, strict=False)
                merged = [c.where(a == b, a) if a.shape == c.shape else c for a, b, c in triples]
                kept[part] = Value(new.binding, merged)
        self._origin = self._start = kept


def _read(parts: Iterable[Buffer | Statistics]) -> Values:
    return {part: part.read() for part in parts}


def write(values: Values) -> None:
    """Set each buffer to its value."""
    for part, value in values.items():
        part.write(value)


def _numbers(value: Value) -> Tensor:
    tensor = value.contents[0] if value.contents else value.binding and value.binding[1]
    if tensor is None:
        return torch.zeros(0)
    return tensor if tensor.is_floating_point() or tensor.is_complex() else tensor.float()
