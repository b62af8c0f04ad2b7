"""Holds back Ctrl-C: the direction's memory is too large to copy, so it changes in place."""

from signal import SIGINT, getsignal, signal
from types import FrameType


class Uninterrupted:
    """A context at whose end any Ctrl-C is delivered."""

    _held: tuple[int, FrameType | None] | None = None

    def __enter__(self) -> None:
        self._handler = getsignal(SIGINT)
        try:
            if callable(self._handler):
                signal(SIGINT, self._hold)
        except ValueError:  # this is not the main thread, which alone gets signals
            self._handler = None

    def __exit__(self, *exception: object) -> None:
        if callable(self._handler):
            signal(SIGINT, self._handler)
            if self._held:
                self._handler(*self._held)

    def _hold(self, number: int, frame: FrameType | None) -> None:
        self._held = number, frame
