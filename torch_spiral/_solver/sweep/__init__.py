"""The sweep of a network: the averaged step of `_step/` for each batch.

`steps.py` takes that step on the flat vector, `epoch.py` takes it through the data, and
`schedule.py` chooses between that and full passes.
"""
