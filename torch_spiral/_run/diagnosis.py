"""Says in words why a run cannot go on."""

from .._solver.check import Verdict
from .._solver.residual import relative_residual
from .._solver.state import State
from .._solver.stopping import Monitor, has_diverged

NOT_REPEATABLE = (
    "The loss is not repeatable: two passes at the same weights disagree. SPIRAL needs each batch "
    "to be one fixed function. It seeds torch's global generator for each batch, but not NumPy's, "
    "Python's or your own; draw such noise once, outside the loss. A loop whose loss changes "
    "with each step needs SPIRALW."
)
STOCHASTIC = (
    "The loss draws new random numbers in each iteration, so there is nothing to converge to, and "
    "max_passes ends the run. To solve for one draw, pass redraw=False."
)
HELD_FIXED = (
    "The loss or its data consumes random numbers, which SPIRAL holds fixed: each sample keeps one "
    "dropout mask and one augmentation for the whole run. Pass redraw=True for new ones in each "
    "iteration, or redraw=False to keep them without this warning."
)
WRONG_LIPSCHITZ = (
    "The objective rose under the fixed stepsizes, so lipschitz is too small for this loss and "
    "kernel. Raise it, or leave it out so that the stepsizes adapt."
)
UNBOUNDED = (
    "The weights grow without limit, so the objective seems unbounded below. Check the sign of the "
    "loss, or add a constraint or weight_decay."
)
NO_MINIMISER = (
    "It seems that no minimiser exists: the objective keeps falling, ever more slowly, as some "
    "weights grow without limit. In classification this means that the classes are separable, "
    "wholly or in part. Add weight_decay or a constraint; for a curve fit, try another start."
)
RESIDUAL_AT_ROUNDING = (
    "The residual is above tol, but rounding hides what is left to gain. A Newton step, which does "
    "not depend on the parameters' units, is within tol."
)
NONSMOOTH = (
    "The loss may be nonsmooth here (ReLU, hinge, abs): use a smooth version, and move penalties "
    "into regularizer=."
)

LINEAR = 0.1  # a loss below `−LINEAR ‖∇f‖ ‖z‖` falls in proportion to `z`
STEEP = 0.01  # the residual above which such a fall has no end in sight


def explain_slowness(monitor: Monitor, eps: float) -> str:
    """What has slowed a run that was still making progress, if anything is known to have."""
    if monitor.suspects_a_kink:  # which a check cannot always tell from a narrow valley
        other = f" Or else the problem is badly scaled. {_rescale(eps)}"
        return NONSMOOTH + other * monitor.findings.badly_scaled
    if monitor.findings.badly_scaled:
        return f"The problem is badly scaled, which slows the run. {_rescale(eps)}"
    return ""


def _rescale(eps: float) -> str:
    return f"Centre and scale the features and the targets{or_double(eps)}."


def or_double(eps: float) -> str:
    """The advice to take float64, unless the run has it."""
    return ", or use float64 (model.double())" if eps > 1e-10 else ""


def explain_breakdown(state: State, monitor: Monitor) -> str | None:
    """The cause of a stall that needs no check, if the run has come to one."""
    here = state.here
    assert here is not None
    if not (monitor.is_exhausted or has_diverged(here)):
        return None
    huge = here.size > here.eps**-0.5 and here.loss < -LINEAR * here.gradient_norm * here.size
    # The loss is bounded, so the weights have grown to cancel each other.
    if has_diverged(here) and here.loss > 0:
        return explain_stall("scaling", here.eps)
    if has_diverged(here) or (huge and relative_residual(state) > STEEP):
        return UNBOUNDED
    if state.variability.is_noisy:
        return NOT_REPEATABLE
    return WRONG_LIPSCHITZ if state.trouble == "lipschitz" else None


def explain_stall(verdict: Verdict, eps: float) -> str:
    """The cause that a check has found, and the remedy."""
    double = or_double(eps)
    return {
        "precision": f"That is the limit of the floating-point precision. Raise tol{double}.",
        "scaling": "The problem is too badly scaled for the precision, and the objective may be "
        f"above its minimum. {_rescale(eps)}",
        "endless": NO_MINIMISER,
        "kink": NONSMOOTH,
        "inexact prox": "The regularizer's accuracy is coarser than tol, so the weights may be no "
        "solution to that tolerance. Lower accuracy, leave it out, or raise tol.",
        "noise": "The loss is rounded far more coarsely than its dtype, as under autocast or TF32, "
        "and that precision is used up. For more digits turn those off, or raise tol.",
        "inexact": "The gradient promises a fall that the loss does not deliver. Check any custom "
        f"backward, detach or reduced precision in the loss, and any given lipschitz{double}.",
    }[verdict]
