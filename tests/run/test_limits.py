"""`max_seconds` and the progress bar, also while a check is under way."""

import io
import itertools
import math
import sys

import pytest
import torch

from torch_spiral import SPIRAL, ConvergenceWarning

from ..problems import PAPER, Fit
from ..step.models import draw


class Raw:
    """Least squares on 30 columns in raw units, whose check takes a pass for each."""

    def __init__(self, on_pass):
        self.X, self.y = (draw(0, 90, 30).double() + 50) * torch.logspace(-3, 3, 30), draw(1, 90)
        self.w, self.on_pass = torch.zeros(30, dtype=torch.float64, requires_grad=True), on_pass

    def objective(self):
        return (self.X @ self.w - self.y).square().mean()

    def solve(self, **options):
        opt = SPIRAL([self.w], [None])
        return opt.solve(lambda _: self.on_pass() or self.objective(), **options)


def longest_check():
    """The passes at which it begins and ends."""
    passes = [record.passes for record in Raw(lambda: None).solve().history]
    start, end = max(itertools.pairwise(passes), key=lambda own: own[1] - own[0])
    assert end - start > 20
    return start, end


@pytest.mark.parametrize(
    "options", [{}, PAPER, {"redraw": True}], ids=["default", "paper", "redraw"]
)
def test_the_time_limit_ends_the_run_and_it_goes_on_from_there(options, clock):
    fit = Fit("logistic")
    opt = fit.optimizer(**options)

    def loss(batch):
        clock.advance(len(batch[0]) / len(fit.X))  # a second for each pass
        return fit.loss(batch)

    with pytest.warns(ConvergenceWarning, match="max_seconds=6 ran out"):
        result = opt.solve(loss, max_seconds=6)
    assert result.status == "budget" and 5.99 <= clock.now <= 8
    assert result.objective == pytest.approx(fit.objective())
    assert opt.solve(loss, max_seconds=1000).status == "converged"


def test_the_time_limit_ends_sweeps(clock):
    X = draw(0, 2000, 8)
    model = torch.nn.Sequential(torch.nn.Linear(8, 32), torch.nn.Dropout(), torch.nn.Linear(32, 1))

    def loss(x):
        clock.advance(len(x) / len(X))
        return (model(x)[:, 0] - x[:, 0].sin()).square().mean()

    with pytest.warns(ConvergenceWarning):
        result = SPIRAL(model.parameters(), X.split(20), redraw=True).solve(loss, max_seconds=4)
    assert result.status == "budget" and 3.99 <= clock.now <= 7


def test_no_time_at_all_still_gives_a_true_result():
    fit = Fit("logistic")
    with pytest.warns(ConvergenceWarning, match="max_seconds=0 ran out"):
        result = fit.optimizer().solve(fit.loss, max_seconds=0)
    assert result.iterations <= 1 and result.objective == pytest.approx(fit.objective())


def test_the_time_limit_ends_a_check(clock):
    limit, problem = longest_check()[0] + 10, Raw(lambda: clock.advance(1))
    with pytest.warns(ConvergenceWarning, match="max_seconds"):
        result = problem.solve(max_seconds=limit)
    assert result.status == "budget" and result.passes == limit
    assert result.objective == pytest.approx(problem.objective().item())


@pytest.mark.parametrize("seconds", [-1, math.nan, "60", True])
def test_a_bad_time_limit_is_named(seconds):
    with pytest.raises((TypeError, ValueError), match="max_seconds"):
        Raw(lambda: None).solve(max_seconds=seconds)


def test_the_bar_moves_during_a_check(monkeypatch):
    (start, end), shown = longest_check(), set()

    def update(bar, passes):
        bar.n += passes
        shown.add(bar.n)

    monkeypatch.setattr("tqdm.auto.tqdm.update", update)
    Raw(lambda: None).solve(progress=True)
    assert shown >= set(range(int(start), int(end)))


@pytest.mark.parametrize("progress", [None, False, True])
@pytest.mark.parametrize("output", ["file", "terminal", "notebook"])
def test_by_default_the_bar_shows_only_where_someone_watches(output, progress, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream := io.StringIO())
    stream.isatty = lambda: output == "terminal"
    monkeypatch.setitem(sys.modules, "ipykernel", None)
    if output != "notebook":
        monkeypatch.delitem(sys.modules, "ipykernel")
    (fit := Fit()).optimizer().solve(fit.loss, progress=progress)
    assert ("SPIRAL" in stream.getvalue()) == (output != "file" if progress is None else progress)
