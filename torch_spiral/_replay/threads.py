"""Keeps numba's threads, and the thread counts of numba and torch, out of each other's way."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch


class _NumbaThreads:
    """Numba's threads take one loop at a time, and do not survive a fork."""

    _lock, _started, are_lost = threading.Lock(), False, False

    @contextmanager
    def as_many_as_torchs(self, numba: Any) -> Iterator[None]:
        """Enclose a parallel loop."""
        with self._lock:
            if not self._started and hasattr(os, "register_at_fork"):
                os.register_at_fork(after_in_child=self._after_fork)
            threads, self._started = torch.get_num_threads(), True
            before = numba.get_num_threads()
            numba.set_num_threads(min(threads, numba.config.NUMBA_NUM_THREADS))
            try:
                yield
            finally:
                numba.set_num_threads(before)
                if torch.get_num_threads() != threads:  # numba's start resets the OpenMP they share
                    torch.set_num_threads(threads)

    def _after_fork(self) -> None:
        self.are_lost = True
        torch.set_num_threads(1)  # the lost threads may be the ones that torch would wait for


numba_threads = _NumbaThreads()
