"""What a call with constraints keeps, shows and refuses."""

import copy
import math

import pytest
import torch

from torch_spiral import SPIRAL, Constraint, ConvergenceWarning, prox

from ..problems import assert_identical, backward_closure
from ..step.models import stored
from .test_solve import Projection, unknown


class Curved(Projection):
    """The same rows under a loss that takes a dozen iterations."""

    def __init__(self):
        super().__init__()
        self.loss = lambda: (self.w - self.y).cumsum(0).div(4).cosh().sum()


COPIED = pytest.param(
    "pickle", marks=pytest.mark.cpu("the simulated device has no storage to copy")
)


@pytest.mark.parametrize("form", ["again", "state_dict", COPIED])
def test_a_later_call_starts_from_the_multipliers(form):
    """Two copies of a row may share a multiplier in any way, so only a kept one stays as it was."""
    w = unknown([3.0, 0.0])
    closure, rows = backward_closure(lambda: w @ w), lambda: w.sum().repeat(2)
    first = (opt := SPIRAL([w])).solve(closure, constraints=Constraint(rows, low=[2, 0]))
    assert (opt.last.iteration, opt.last.objective) == (first.iterations, first.objective)
    if form == "state_dict":
        saved, opt = stored(opt.state_dict()), SPIRAL([w])
        opt.load_state_dict(saved)
    elif form == "pickle":
        opt = copy.deepcopy(opt, {id(w): w})
    for own, expected in ((opt, [-2, 0]), (SPIRAL([w]), [-1, -1])):
        again = own.solve(closure, constraints=Constraint(rows, low=2))
        assert again.status == "converged" and again.iterations == 0
        assert again.multipliers[0].tolist() == pytest.approx(expected, abs=1e-6)


def test_the_multipliers_of_other_constraints_do_no_harm():
    problem, other = Projection(), Projection(inner=1e6)
    problem.solve(opt := SPIRAL([problem.w]))
    problem.constraint = Constraint(lambda: 1e6 * problem.A @ problem.w, 0, 0)
    other.constraint = Constraint(lambda: other.A @ other.w, 0, 0)
    assert problem.solve(opt, max_passes=50).status == other.solve().status == "converged"
    torch.testing.assert_close(problem.w, other.w, rtol=0, atol=1e-6)
    assert opt.solve(backward_closure(problem.loss), progress=False).multipliers == ()
    torch.testing.assert_close(problem.w.detach(), problem.y)


@pytest.mark.parametrize("budget", [1, 2, 7])
def test_the_budget_holds_and_the_run_goes_on_from_there(budget):
    problem = Curved()
    with pytest.warns(ConvergenceWarning, match="max_passes"):
        result = problem.solve(opt := SPIRAL([problem.w]), max_passes=budget)
    assert result.status == "budget" and result.passes <= budget
    assert problem.solve(opt).status == "converged"


def test_the_bar_and_the_callback_show_the_violation(capsys):
    records = []
    w = unknown([3.0, 1.0])
    result = SPIRAL([w], [None]).solve(
        lambda _: w.sum(),
        constraints=Constraint(lambda: w @ w, high=1),
        progress=True,
        callback=records.append,
    )
    assert "violation=" in capsys.readouterr().err
    assert records[0].violation > 0.1 and records[-1].violation < 1e-6 > result.violation


def test_the_result_counts_the_evaluations_of_the_rows():
    problem, calls = Curved(), []
    function = problem.constraint.function
    problem.constraint.function = lambda: calls.append(0) or function()
    result = problem.solve()
    assert result.row_evaluations == len(calls) <= result.passes + 3
    assert [record.iteration for record in result.history] == [*range(1, result.iterations + 1)]


@pytest.mark.parametrize("kind", ["feasible", "infeasible"])
def test_the_time_limit_also_ends_work_that_makes_no_pass(kind, clock):
    w = unknown([3.0, 1.0])

    def row():
        clock.advance(1)
        return w @ w

    with pytest.warns(ConvergenceWarning, match="max_seconds=5 ran out"):
        result = SPIRAL([w], [None]).solve(
            lambda _: w.sum(),
            constraints=Constraint(row, high=1 if kind == "feasible" else -1),
            max_seconds=5,
        )
    assert result.status == "budget" and result.row_evaluations == 5
    assert result.objective == w.sum().item()


def test_buffers_are_left_as_at_the_last_point():
    X = 3 + torch.randn(64, 3, dtype=torch.float64)
    model = torch.nn.Sequential(torch.nn.BatchNorm1d(3, affine=False), torch.nn.Linear(3, 1))
    result = SPIRAL(model.double().parameters(), [X]).solve(
        lambda x: (model(x)[:, 0] - x[:, 0]).square(),
        constraints=Constraint(model[1].weight.norm, high=0.5),
    )
    assert result.status == "converged"
    torch.testing.assert_close(model[0].running_mean, X.mean(0))


def test_an_interruption_leaves_the_last_iteration():
    problem, seen = Curved(), []
    function = problem.constraint.function

    def interrupted():
        if len(seen) == 4:
            raise KeyboardInterrupt
        return function()

    problem.constraint.function, opt = interrupted, SPIRAL([problem.w])
    with pytest.raises(KeyboardInterrupt):
        problem.solve(opt, callback=lambda _: seen.append(problem.w.detach().clone()))
    assert torch.equal(problem.w, seen[-1])
    problem.constraint.function = function
    assert problem.solve(opt).status == "converged"


@pytest.mark.parametrize(
    ("arguments", "match"),
    [
        ((torch.ones(2), 0, 1), "needs a function"),
        ((torch.ones,), "low, high or both"),
        ((torch.ones, [0, 2], 1), "low = 2 and high = 1"),
        ((torch.ones, math.inf), "no number lies"),
        ((torch.ones, math.nan), "NaN"),
        ((torch.ones, [0, 0], [1, 1, 1]), r"shape \(2,\) and its high \(3,\)"),
    ],
)
def test_a_constraint_that_makes_no_sense_is_refused(arguments, match):
    with pytest.raises((TypeError, ValueError), match=match):
        Constraint(*arguments)


FAULTS = {
    r"bounds of shape \(2,\).*\(3,\)": lambda w: Constraint(lambda: w, [0, 0]),
    r"bounds of shape \(3,\).*\(\)": lambda w: Constraint(w.sum, [0, 0, 0]),
    "does not depend": lambda w: Constraint(lambda: w.detach().sum(), 0),
    "not depend on the optimizer's": lambda w: Constraint(unknown([1.0]).sum, 0),
    "NaN or inf at the starting": lambda w: Constraint(lambda: (w - 5).log(), 0),
    "its gradient holds NaN": lambda w: Constraint(lambda: (w - 1).sqrt(), 0),
    "real tensor, got float": lambda w: Constraint(lambda: w.sum().item(), 0),
    "real tensor, got torch.bool": lambda w: Constraint(lambda: w > 0, 0),
    "computed earlier": lambda w: Constraint(lambda total=w.sum(): total, 9),  # noqa: B008
    "got a Box.*regularizer": lambda w: prox.Box(0, 1),
    "got a dict": lambda w: {"type": "eq", "fun": w.sum},
}


@pytest.mark.parametrize("match", FAULTS)
def test_a_faulty_constraint_is_named_and_nothing_changes(match):
    w = unknown([1.0, 2.0, 3.0])
    opt = SPIRAL([w], regularizer=None if "earlier" in match else prox.Box(1, 2))
    before, rows = stored(opt.state_dict()), [Constraint(w.mean, 0), FAULTS[match](w)]
    with pytest.raises((TypeError, ValueError), match=match):
        opt.solve(backward_closure(lambda: w @ w), constraints=rows, progress=False)
    assert w.tolist() == [1, 2, 3] and w.grad is None
    assert_identical(opt.state_dict(), before)


def test_the_papers_method_is_refused():
    problem = Projection()
    with pytest.raises(ValueError, match="sweep="):
        problem.solve(SPIRAL([problem.w], sweep="cyclic"))
