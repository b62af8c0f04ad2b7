"""What we do to the process ends with our own evaluation."""

import copy
import itertools
import random
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from unittest import mock

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_spiral import SPIRAL, LinearModel
from torch_spiral._replay import streams
from torch_spiral.compat import LBFGS

from ..problems import assert_identical, backward_closure

pytestmark = pytest.mark.cpu("threads and processes of their own")
DRAWS = {"torch": lambda: torch.rand((), dtype=torch.float64).item(), "numpy": np.random.rand}
DRAWS["python"] = random.random


class Regression:
    def __init__(self, batches=40):
        self.X, self.y = torch.randn(400, 5).double(), torch.randn(400).double()
        self.w = torch.zeros(5, dtype=torch.float64, requires_grad=True)
        self.batches = list(zip(self.X.chunk(batches), self.y.chunk(batches), strict=True))
        self.meanwhile = lambda: None

    def loss(self, batch):
        self.meanwhile()
        return F.mse_loss(batch[0] @ self.w, batch[1])

    def solve(self, data=None):
        return SPIRAL([self.w], data or self.batches).solve(self.loss, progress=False).passes

    def loop(self):
        opt = SPIRAL([self.w], self.batches)
        for _ in range(25):
            for batch in opt.batches():
                (loss := self.loss(batch)).backward()
                opt.step(loss=loss)

    def assert_solved(self):
        best = torch.linalg.lstsq(self.X, self.y[:, None]).solution[:, 0]
        torch.testing.assert_close(self.w.detach(), best, atol=1e-7, rtol=0)


@contextmanager
def neighbour(draw):
    """A function that has another thread draw once, and the list of its draws."""
    drawn = []
    with ThreadPoolExecutor(1) as pool:
        yield lambda: drawn.append(pool.submit(draw).result()), drawn


@contextmanager
def writes():
    """The calls that set any global stream."""
    lend, put = (
        mock.patch.object(streams.Stream, name, autospec=True, side_effect=own)
        for name, own in (("lend", streams.Stream.lend), ("put", streams.Stream.put))
    )
    with lend as lent, put as was_put:
        yield lambda: lent.call_count + was_put.call_count


@pytest.mark.parametrize("way", [Regression.solve, Regression.loop])
def test_two_fits_in_two_threads_are_those_in_turn(way):
    alone = [Regression(), Regression()]
    together, stream = copy.deepcopy(alone), torch.get_rng_state()
    barrier = threading.Barrier(2, timeout=30)
    for fit in together:  # the first evaluations surely overlap
        calls = itertools.count()
        fit.meanwhile = lambda calls=calls: next(calls) < 100 and barrier.wait()
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(way, together)) == list(map(way, alone))
    assert_identical([fit.w for fit in together], [fit.w for fit in alone])
    together[0].assert_solved()
    assert torch.equal(torch.get_rng_state(), stream)


@pytest.mark.parametrize("library", DRAWS)
def test_the_numbers_of_another_thread_do_not_repeat_under_the_drop_in(library):
    fit = Regression(batches=1)
    opt = LBFGS([fit.w], max_iter=3, tolerance_change=0, tolerance_grad=0)
    with neighbour(DRAWS[library]) as (fit.meanwhile, drawn):
        for _ in range(12):
            opt.step(backward_closure(lambda: fit.loss(fit.batches[0])))
    assert len(set(drawn)) == len(drawn) > 20
    fit.assert_solved()


def test_a_solve_beside_a_thread_that_draws_converges_as_it_does_alone():
    alone = copy.deepcopy(fit := Regression())
    with neighbour(DRAWS["torch"]) as (fit.meanwhile, drawn):
        assert fit.solve() == alone.solve()
    assert len(set(later := drawn[100:])) == len(later) > 200  # once the first pass is over


@pytest.mark.parametrize("library", DRAWS)
def test_a_closure_that_draws_is_still_replayed_beside_another_thread(library):
    w, seen = torch.zeros(3, requires_grad=True), []

    def loss():
        wake()
        seen.append(DRAWS[library]())
        return (w - seen[-1]).square().sum()

    with neighbour(int) as (wake, _):
        LBFGS([w]).step(backward_closure(loss))
    torch.testing.assert_close(w.detach(), torch.full((3,), seen[0]))


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere a thread's time is not known")
def test_a_thread_that_sleeps_costs_no_second_call():
    w, seen = torch.zeros(3, requires_grad=True), []
    with neighbour(int) as (wake, _):
        wake()
        time.sleep(0.1)  # until it waits again
        LBFGS([w]).step(backward_closure(lambda: seen.append(random.random()) or (w - 1) @ (w - 1)))
    assert len(seen) > len(set(seen)) == 1


@pytest.mark.parametrize("kind", ["list", "tensors", "samples"])
def test_nothing_is_written_to_a_stream_once_a_pass_has_drawn_nothing(kind):
    fit = Regression()
    rows = TensorDataset(fit.X, fit.y)
    rows = rows if kind == "tensors" else list(rows)
    opt = SPIRAL([fit.w], fit.batches if kind == "list" else DataLoader(rows, 10, shuffle=True))
    with writes() as count:
        opt.step(fit.loss)
        first = count()
        assert opt.solve(fit.loss, progress=False).status == "converged"
        assert count() == first > 0


def test_a_loss_that_begins_to_draw_later_is_seeded_from_its_first_draw():
    def run(outside):
        torch.manual_seed(0)
        fit, dropout = Regression(batches=2), nn.Dropout(0.5).eval()
        opt = SPIRAL([fit.w], fit.batches, redraw=False)
        stream = torch.manual_seed(outside).get_state()
        for step in range(6):
            dropout.train(step >= 2)
            opt.step(lambda batch: fit.loss((dropout(batch[0]), batch[1])))
        assert torch.equal(torch.get_rng_state(), stream)
        return fit.w

    assert torch.equal(run(1), run(2))


@pytest.mark.filterwarnings("ignore:The loop left opt.batches")
@pytest.mark.parametrize("closed_by", ["del", "the next loop"])
@pytest.mark.parametrize("left", ["before backward", "before step", "after step"])
@pytest.mark.parametrize("batches", [3, 40], ids=["full pass", "sweep"])
@pytest.mark.parametrize("epochs", [0, 2])
def test_closing_an_iterator_keeps_what_the_user_did_since(epochs, batches, left, closed_by):
    layers = nn.Linear(5, 4), nn.BatchNorm1d(4), nn.Dropout(0.1), nn.Linear(4, 1)
    model, fit = nn.Sequential(*layers).double(), Regression(batches)
    opt, best = SPIRAL(model.parameters(), fit.batches, redraw=True), copy.deepcopy(model)
    for epoch in range(epochs + 1):
        for index, (x, y) in enumerate(held := opt.batches()):
            leaves = left if (epoch, index) == (epochs, 1) else None
            loss = F.mse_loss(model(x)[:, 0], y)
            if leaves == "before backward":
                break
            loss.backward()
            if leaves == "before step":
                break
            opt.step(loss=loss)
            if leaves:
                break
    model.load_state_dict(best.state_dict())
    stream = torch.manual_seed(5).get_state()
    if closed_by == "del":
        del held
    else:
        opt.batches()
    assert_identical((model.state_dict(), torch.get_rng_state()), (best.state_dict(), stream))


def test_no_warning_filter_is_left_behind():
    before, fit = list(warnings.filters), Regression()
    fit.solve()
    (A := fit.X.numpy().copy()).flags.writeable = False
    LinearModel(A, fit.y, fit.w, loss="squared")
    assert warnings.filters == before


WATCHED = """
import gc, os, random, signal, sys, threading, warnings, numpy as np, torch, tqdm.auto
w = torch.ones(8, 8, requires_grad=True)
w.grad = torch.ones(8, 8)
torch.optim.AdamW([w]).step()  # torch's own imports and effects

def state():
    hooks = [dict(x) for n, x in vars(torch.nn.modules.module).items() if n.endswith("_hooks")]
    streams = torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()
    made_up = [n for n, m in sys.modules.items() if "spiral" in n and m.__spec__ is None]
    threads = torch.get_num_threads(), threading.active_count()
    handlers = signal.getsignal(signal.SIGINT), torch.autograd.backward, list(sys.meta_path)
    return hooks, streams, made_up, threads, handlers, list(warnings.filters), dict(os.environ)

def forbid(*arguments, **keywords):
    raise AssertionError

before, os.register_at_fork, gc.get_objects = state(), forbid, forbid
import torch_spiral
assert state() == before, "import"

def watch(frame, event, argument):
    assert "_replay" not in frame.f_code.co_filename, frame

def closure():
    assert state() == before, "closure"
    w.square().sum().backward()

sys.setprofile(watch)
opt = torch_spiral.SPIRALW([w], regularizer=torch_spiral.prox.L1(0.1))
for _ in range(12):
    opt.step(closure)
opt.load_state_dict(opt.state_dict())
sys.setprofile(None)
assert state() == before, "SPIRALW"
"""


@pytest.mark.slow
def test_neither_the_import_nor_spiralw_has_any_effect_on_the_process():
    done = subprocess.run([sys.executable, "-c", WATCHED], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
