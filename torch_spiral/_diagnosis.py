"""Says in words why a run cannot go on."""

from ._algorithm.state import State
from ._algorithm.stopping import Patience, has_diverged, relative_residual

NOT_REPEATABLE = (
    "The loss is not repeatable: two passes at the same weights disagree. SPIRAL needs each batch "
    "to be one fixed function. It seeds torch's global generator for each batch, but not NumPy's, "
    "Python's or your own; draw such noise once, outside the loss."
)
WRONG_LIPSCHITZ = (
    "The objective rose under the fixed stepsizes, so lipschitz is too small for this loss and "
    "kernel. Raise it, or leave it out so that the stepsizes adapt."
)
NONSMOOTH = (
    "The loss may be nonsmooth here (ReLU, hinge, abs): use a smooth version, and move penalties "
    "into regularizer=."
)


def explain_budget(max_passes: float, patience: Patience) -> str:
    """The remedy for a run that was still making progress."""
    remedy = f"max_passes={max_passes:g} ran out: raise it or tol, or call solve again to go on."
    return f"{remedy} {NONSMOOTH}" if patience.suspects_a_kink else remedy


def explain_stall(state: State) -> str:
    """The likely cause, and the remedy."""
    assert state.here is not None
    eps, residual = state.here.eps, relative_residual(state)
    here = state.here
    if has_diverged(state) or (
        here.size > eps**-0.5 and here.loss < -0.1 * here.steepness * here.size and residual > 0.01
    ):
        return (
            "The weights grow without limit, so the objective seems unbounded below. Check the "
            "sign of the loss, or add a constraint or weight_decay."
        )
    if state.repeatable is False:
        return NOT_REPEATABLE
    if state.trouble == "lipschitz":
        return WRONG_LIPSCHITZ
    precision = "Raise tol." if eps < 1e-10 else "Raise tol, or use float64 (model.double())."
    if residual < 1000 * eps:
        return f"That is the limit of the floating-point precision. {precision}"
    return (
        f"{NONSMOOTH} Or its gradient is inexact, a given lipschitz is far too large, or the "
        f"problem is too badly scaled for the precision. {precision}"
    )
