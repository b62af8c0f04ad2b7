"""Warnings that point to the user's own line."""

import inspect
import itertools
import traceback
import warnings


def warn(message: str, category: type[Warning]) -> None:
    """Warn, and point to the first frame outside of torch and us."""
    stack = traceback.walk_stack(inspect.currentframe())
    frames = (frame.f_globals.get("__name__", "") for frame, _ in stack)
    inner = itertools.takewhile(lambda name: name.startswith("torch"), frames)
    warnings.warn(message, category, stacklevel=1 + len(list(inner)))
