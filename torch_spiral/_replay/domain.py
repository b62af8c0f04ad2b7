"""Exceptions which only say that a trial lies outside the loss's domain."""

import sys
import traceback

import torch

ErrorTypes = tuple[type[Exception], ...]
NUMERICAL = (ArithmeticError, RuntimeError, ValueError)
# Whatever derives from these says nothing of the weights.
UNRELATED = (AssertionError, AttributeError, ImportError, LookupError, MemoryError, NameError)
UNRELATED += (NotImplementedError, OSError, TypeError)  # type: ignore[assignment]


def as_error_types(given: object) -> ErrorTypes:
    """Read the optimizer's `domain_errors`."""
    types = tuple(given) if isinstance(given, list | tuple | set) else (given,)
    if not all(isinstance(kind, type) and issubclass(kind, Exception) for kind in types):
        raise TypeError(
            "domain_errors must be an exception class, such as ValueError, or a tuple of them; "
            f"got {given!r}."
        )
    return types


def rejects_trial(error: Exception, named: ErrorTypes) -> bool:
    """Whether `error`, raised at a trial, counts as a NaN. If not, it is told how it could."""
    if isinstance(error, (torch.linalg.LinAlgError, *named)) or _is_argument_check(error):
        return True
    note = (
        "SPIRAL was evaluating the loss at a trial point, not at accepted weights. If this error "
        f"only means that the point is outside the loss's domain, pass domain_errors="
        f"{type(error).__name__} to the optimizer, which then rejects such a trial; or add a "
        "constraint such as prox.Box."
    )
    if sys.version_info >= (3, 11):
        error.add_note(note)
    elif len(error.args) == 1 and isinstance(error.args[0], str):
        error.args = (f"{error.args[0]}\n{note}",)
    return False


def may_be_numerical(error: Exception) -> bool:
    """Whether it is of a library's own class, such as GPyTorch's `NanError`, and no mere signal."""
    kind = type(error)
    if kind.__module__.partition(".")[0] in ("builtins", "torch") or isinstance(error, UNRELATED):
        return False
    return isinstance(error, NUMERICAL) or kind.__name__.endswith("Error")


def _is_argument_check(error: Exception) -> bool:
    """Whether it comes from `torch.distributions`, which raises a plain `ValueError`."""
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    module = frames[-1].f_globals.get("__name__", "") if frames else ""
    return isinstance(error, ValueError) and module.startswith("torch.distributions.")
