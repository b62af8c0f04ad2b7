"""The step of a network, on lists of tensors, with all its state under each tensor.

A weight matrix `W` with the gradient `G` takes AdamW's step along another direction:

    U  =  L G R, over its running root mean square                         shampoo.py
    c  =  a factor near 1.5, with which W travels as far as under AdamW    travel.py
    M  ←  β₁ M + (1 − β₁) c U                                              moves.py
    W  ←  (1 − lr wd) W − lr (β₁ M + (1 − β₁) c U) / (1 − β₁^(t+1))

Every other tensor takes AdamW's own step. Where no rate is given, `rate.py` supplies the length and
the averaging. `step.py` is the whole of it on one screen, and `tests/step/transcription.py` is the
same in plain arithmetic. The solver uses only the names below.
"""

from .member import PRUNING_STEPS, Member, Settings, State
from .rate import finding, longest_distance
from .state import KEYS
from .step import Step

__all__ = [
    "KEYS",
    "PRUNING_STEPS",
    "Member",
    "Settings",
    "State",
    "Step",
    "finding",
    "longest_distance",
]
