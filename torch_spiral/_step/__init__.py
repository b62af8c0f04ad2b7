"""The step of a network, on lists of tensors, with all its state under each tensor.

A weight matrix `W` with the gradient `G` takes AdamW's step along another direction:

    U  =  L G R, over its running root mean square                         shampoo.py
    c  =  a factor near 1.5, with which W travels as far as under AdamW    travel.py
    M  ←  β₁ M + (1 − β₁) c U                                              moves.py
    W  ←  (1 − lr wd) W − lr (β₁ M + (1 − β₁) c U) / (1 − β₁^(t+1))

Every other tensor takes AdamW's own step. `step.py` is the whole of it on one screen, and
`tests/step/transcription.py` is the same in plain arithmetic. `rate/` is the step for a run that
was given no rate.
"""
