"""Backward passes: our own for a closure, and those that the user's code makes."""

import math
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction

from .._basics.scalars import Scalar, dots, epsilon, equal
from .layout import Layout

Gradients = list[Tensor | None]
Listener = Callable[[Tensor | None, Callable[[], None]], None]  # the loss, and its backward pass


class OwnBackward:
    """Differentiates by `backward`, which checkpointing and hooks rely on, but only our tensors."""

    def __init__(self, parameters: list[Tensor]) -> None:
        self._parameters = parameters
        self._others: list[weakref.ref[Tensor]] = []  # further leaves of the graph
        self._is_opaque = False  # a custom function may make backward passes of its own

    def __call__(self, loss: Tensor, *, inspect: bool) -> Gradients:
        """The gradients. It is worth while to `inspect` the graph now and then."""
        if inspect:
            self._inspect(loss)
        if self._others and not self._is_opaque:
            torch.autograd.backward(loss, inputs=self._parameters)
        else:
            others = [(leaf, leaf.grad) for ref in self._others if (leaf := ref()) is not None]
            try:
                for leaf, _ in others:
                    leaf.grad = None
                torch.autograd.backward(loss)
            finally:
                for leaf, gradient in others:
                    leaf.grad = gradient
        return [p.grad for p in self._parameters]

    def _inspect(self, loss: Tensor) -> None:
        own, seen, waiting = set(map(id, self._parameters)), set(), [loss.grad_fn]
        others = {id(leaf): ref for ref in self._others if (leaf := ref()) is not None}
        while waiting:
            if (node := waiting.pop()) is None or node in seen:
                continue
            seen.add(node)
            waiting += [child for child, _ in node.next_functions]
            if isinstance(node, BackwardCFunction):
                self._is_opaque = True
            elif (leaf := getattr(node, "variable", None)) is not None and id(leaf) not in own:
                others[id(leaf)] = weakref.ref(leaf)
        self._others = list(others.values())


class UsersBackward:
    """Tells the gradient that `backward` gave from what the user's code then made of it."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self.is_touched = False  # some `.grad` has been written to after `backward`
        self.is_masked = False  # and some entry has been set to zero
        self._copy: tuple[Tensor | None, Tensor, list[object]] | None = None
        self._calls = 0

    def copy(self, loss: Tensor | None) -> None:
        """Note the gradients, right after the backward pass of `loss`."""
        self._calls += 1
        self._copy = loss, self._flat(), self._versions()

    def forget(self) -> None:
        """Drop the copy of the gradients, since a new evaluation begins."""
        self._copy, self._calls = None, 0

    def read(self, loss: Scalar, *, unclip: bool) -> tuple[Gradients, bool]:
        """The gradients, and whether an edit has made them those of some other loss.

        Clipping is none such, and may be undone. Entries that were set to zero stay so.
        """
        gradients: Gradients = [p.grad for p in self._layout.parameters]
        copy, self._copy = self._copy, None
        if copy is None:
            return gradients, False
        (root, true, versions), edited = copy, self._flat()
        same = equal(true, edited)
        self.is_touched |= versions != self._versions()
        if (same and root is None) or not (same or true.isfinite().all()):
            return gradients, False
        is_whole = root is not None and _agree(root, loss)
        # `.grad` is untouched, but `backward` may have been called on another value than the loss.
        if same:
            by_hand = not all(p.requires_grad for p in self._layout.parameters)
            return gradients, not (is_whole or by_hand or self._calls > 1)
        self.is_touched = True
        if not ((true * edited >= 0) & (edited.abs() <= true.abs())).all():
            return gradients, True
        self.is_masked |= bool(((edited == 0) & (true.abs() > epsilon(true) * true.norm())).any())
        # If `backward` was called on a part or a multiple of the loss, the edit makes up for that.
        if unclip and is_whole:
            return [*self._layout.views(true.where(edited != 0, 0))], False
        return gradients, False

    def _flat(self) -> Tensor:
        # CUDA adds the repeated indices of a sparse gradient in another order each time.
        given = (p.grad for p in self._layout.parameters)
        return self._layout.flatten(
            [g.coalesce() if g is not None and g.is_sparse else g for g in given]
        )

    def _versions(self) -> list[object]:
        gradients = (p.grad for p in self._layout.parameters)
        return [None if g is None else (id(g), g._version) for g in gradients]


def _agree(a: Tensor, b: Scalar) -> bool:
    first, second = dots(a.sum().to(b) if isinstance(b, Tensor) else a.sum(), b)
    close = math.isclose(first, second, rel_tol=max(4 * epsilon(a), 1e-5))
    return close or not math.isfinite(first + second)


class _Interception:
    """Stands in for `torch.autograd.backward` while anybody listens.

    Torch has no hook for the start of a backward pass, after which the graph's contents are gone.
    """

    def __init__(self) -> None:
        self._lock, self._original = threading.Lock(), torch.autograd.backward
        self._listeners: list[tuple[int, Listener]] = []
        self._within = threading.local()  # checkpointing makes backward passes within one

    @contextmanager
    def listening(self, listener: Listener) -> Iterator[None]:
        """Within, this thread's backward passes go through `listener`."""
        entry = threading.get_ident(), listener
        with self._lock:
            if not self._listeners and torch.autograd.backward != self._backward:
                self._original, torch.autograd.backward = torch.autograd.backward, self._backward
            self._listeners = [*self._listeners, entry]
        try:
            yield
        finally:
            with self._lock:
                self._listeners = [other for other in self._listeners if other is not entry]
                if not self._listeners and torch.autograd.backward == self._backward:
                    torch.autograd.backward = self._original

    def _backward(self, tensors: Any, *arguments: Any, **keywords: Any) -> None:
        thread, within = threading.get_ident(), self._within
        listeners = [listener for owner, listener in self._listeners if owner == thread]
        if not listeners or getattr(within, "backward", False):
            return self._original(tensors, *arguments, **keywords)
        loss = tensors if isinstance(tensors, Tensor) and tensors.numel() == 1 else None

        def proceed() -> None:
            if listeners:
                return listeners.pop()(loss, proceed)
            return self._original(tensors, *arguments, **keywords)

        within.backward = True
        try:
            return proceed()
        finally:
            within.backward = False


listening = _Interception().listening
