"""The proximal sweep: an accelerated proximal gradient step for each block of a large sum.

`sweep.py` takes the steps. Their order is in `plan.py`, their diagonal metric in `metric.py`, and
their length in `stepsizes.py`. `guard.py` judges a sweep by a full pass, and decides what follows.
"""
