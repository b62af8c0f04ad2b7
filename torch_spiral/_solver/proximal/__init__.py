"""The proximal sweep: an accelerated proximal gradient step for each block of a large sum.

`sweep.py` takes the steps, in the diagonal metric of `metric.py` and with the stepsizes of
`stepsizes.py`. `guard.py` judges a sweep by a full pass, and decides whether another follows.
"""
