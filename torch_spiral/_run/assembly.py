"""Chooses the oracle and the default direction for a problem, and builds its engine."""

from functools import partial

from .._data.partition import Partition
from .._linear.model import LinearModel, problem_of
from .._linear.newton import WorkingSetNewton
from .._linear.oracle import LinearOracle
from .._replay.blockwise import BlockOracle
from .._replay.layout import Layout
from .._replay.parameters import Groups
from .._replay.prior import Prior
from .._solver.state import PAPERS_SWEEPS
from ..directions import QuasiNewton, SubspaceLBFGS
from ..directions._subspace import WithHistory
from .engine import Engine
from .options import Options


def assemble(
    options: Options,
    partition: Partition,
    linear: LinearModel | None,
    layout: Layout,
    groups: Groups,
) -> Engine:
    """The loss is that of `linear`, or else the user's."""
    papers = options.sweep in PAPERS_SWEEPS
    if linear is not None:
        if options.prior is not None:
            raise TypeError(
                "A LinearModel is its own loss, and takes no prior=. Pass its rows as batches and "
                "its loss as a closure; or, for a quadratic prior, use prox.SquaredL2."
            )
        own = LinearOracle(problem_of(linear), partition, layout)
        newton = partial(WorkingSetNewton, own, papers=papers)
        return Engine(own, options.method(partition, layout, newton), groups)
    oracle = BlockOracle(partition, layout, options.seed, options.domain_errors)
    if options.prior is not None:
        oracle.prior = Prior(options.prior, layout, groups, options.domain_errors)
    tuned = QuasiNewton if options.history is None else partial(WithHistory, options.history)
    method = options.method(partition, layout, SubspaceLBFGS if papers else tuned)
    return Engine(oracle, method, groups)
