"""The default's sweep: a preconditioned, averaged proximal step for each batch.

`steps.py` has the step, which `preconditioner.py` and `distance.py` serve. It needs only gradients.
`epoch.py` takes it through the data, and `schedule.py` chooses between that and full passes.
"""
