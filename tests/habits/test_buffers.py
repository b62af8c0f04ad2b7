"""Only what a rejected trial did to running state is undone."""

import copy
import gc
import threading
import weakref

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from torch_spiral import SPIRAL

from ..problems import assert_identical
from ..sweep.networks import Net
from .ways import WAYS, fit, regression, torch_lbfgs

ways = pytest.mark.parametrize("way", WAYS)


def mse(model):
    return lambda batch: F.mse_loss(model(batch[0]), batch[1])


class Centre(nn.Module):
    """A moving average of the user's own, in each of the usual styles."""

    def __init__(self, style):
        super().__init__()
        self.style = style
        self.register_buffer("mean", torch.zeros(3))
        self.register_buffer("calls", torch.zeros(()))

    def forward(self, x):
        if not self.training:
            return x - self.mean
        new = self.mean.lerp(x.detach().mean(0), 0.1)
        if self.style == "copy":
            self.mean.copy_(new)
        elif self.style == "assign":
            self.mean = new
        else:
            self.mean.data = new
        self.calls += 1
        return x - x.mean(0)


@ways
@pytest.mark.parametrize("momentum", [0.1, 0.01, None])
def test_eval_gives_the_reported_loss(way, momentum):
    rows = regression(mean=10)
    model = nn.Sequential(nn.BatchNorm1d(3, momentum=momentum), nn.Linear(3, 1)).double()
    opt = fit(way, model.parameters(), mse(model), rows, iterations=10)
    assert mse(model.eval())(rows).item() == pytest.approx(opt.last.loss, rel=0.05)
    assert opt.last.loss < 0.02


@pytest.mark.parametrize("way", ["solve", "drop-in"])
@pytest.mark.parametrize("style", ["copy", "assign", "data"])
def test_a_moving_average_of_the_users_own_comes_to_rest(way, style):
    rows, model = regression(mean=10), nn.Sequential(Centre(style), nn.Linear(3, 1)).double()
    opt = fit(way, model.parameters(), mse(model), rows)
    assert mse(model.eval())(rows).item() == pytest.approx(opt.last.loss, rel=0.05)


@pytest.mark.parametrize("way", ["loop", "closure", "plain"])
@pytest.mark.parametrize("style", ["copy", "assign", "data"])
def test_rejected_trials_do_not_reach_a_moving_average(way, style):
    rows = regression()
    model = nn.Sequential(nn.Linear(3, 3), Centre(style), nn.Linear(3, 1)).double()
    seen = []

    def loss(batch):
        seen.append(model[0].weight.abs().max().item())
        return mse(model)(batch)

    fit(way, model.parameters(), loss, rows, iterations=4, lr=1e6)
    assert max(seen) > 100 and model[1].mean.abs().max() < 2
    assert model[1].calls == 1 + 4 < len(seen)


@pytest.mark.parametrize("batch_size", [32, 512], ids=["sweeps", "full passes"])
@pytest.mark.parametrize("teaches", [False, True])
def test_an_averaged_copy_keeps_what_the_loop_writes_into_it(batch_size, teaches):
    net = Net(nn.BatchNorm1d(32), batch_size=batch_size)
    average, opt = copy.deepcopy(net.model).eval(), net.optimizer()
    for _ in range(4):
        for batch in opt.batches():
            loss = net.loss(batch) + (0 * average(batch[0]).detach().sum() if teaches else 0)
            loss.backward()
            opt.step(loss=loss)
            for own, new in zip(average.buffers(), net.model.buffers(), strict=True):
                own.copy_(new + 1)
            average(batch[0])
            written = copy.deepcopy(average.state_dict())
        assert_identical(average.state_dict(), written)


def test_a_teacher_in_training_mode_keeps_what_the_loop_writes_into_it():
    rows, model = regression(), nn.Linear(3, 1).double()
    teacher, opt = nn.BatchNorm1d(3, affine=False).double(), SPIRAL(model.parameters(), [rows])
    for step, (x, y) in enumerate(opt.batches()):
        loss = F.mse_loss(model(teacher(x)), y)
        loss.backward()
        opt.step(loss=loss)
        teacher.running_mean.fill_(step + 7)
    assert teacher.running_mean.eq(step + 7).all()


@ways
def test_data_that_is_assigned_to_a_buffer_is_not_overwritten(way):
    (X, y), model = regression(), nn.Linear(3, 1).double()
    rows, criterion = (X, (y > 0).double()), nn.BCEWithLogitsLoss(torch.ones(32, 1).double())
    weights = [torch.rand(32, 1).double() for _ in range(2)]
    given, original = copy.deepcopy(weights), criterion.weight

    def loss(batch):
        total = 0
        for x, labels, criterion.weight in zip(*(t.split(32) for t in batch), weights, strict=True):
            total += criterion(model(x), labels)
        return total

    fit(way, model.parameters(), loss, rows, iterations=5, weight_decay=0.1)
    assert_identical(weights, given)
    assert original.eq(1).all()


class Radial(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("centres", torch.zeros(6, 3))
        self.register_buffer("ones", torch.ones(1).expand(6))
        self.register_buffer("table", torch.zeros(0))
        self.ready, self.head = False, nn.Linear(6, 1)

    def forward(self, x):
        if not self.ready:
            self.centres.copy_(x[:6].detach())
            self.table, self.ready = x.new_ones(6), True
        return self.head(torch.cdist(x, self.centres) * self.ones * self.table)


@ways
def test_what_the_first_forward_pass_sets_up_stays(way):
    rows, model = regression(), Radial().double()
    model.ones = torch.ones(1, dtype=torch.float64).expand(6)
    twin = copy.deepcopy(model)
    fit(way, model.parameters(), mse(model), rows, 16)
    assert torch.equal(model.centres, rows[0][:6])
    least = torch_lbfgs(twin.parameters(), mse(twin), rows)
    assert mse(model)(rows).item() == pytest.approx(least, rel=1e-5)


@pytest.mark.parametrize("way", ["loop", "closure"])
def test_set_up_survives_a_sweep(way):
    net = Net(nn.Linear(32, 3), Radial(), nn.Linear(1, 32))
    net.train(net.optimizer(measure=True), way, 2)
    assert net.model[2].centres.ne(0).all()


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("compiled", ["module", "function"])
def test_rejected_trials_do_not_reach_a_compiled_batch_norm(compiled):
    rows = regression()
    layers = nn.Linear(3, 3), nn.BatchNorm1d(3, affine=False), nn.Linear(3, 1)
    model = nn.Sequential(*layers).double()
    loss = mse(model)
    if compiled == "module":
        model.compile(backend="eager")
    else:
        loss = torch.compile(loss, backend="eager")
    opt = fit("closure", model.parameters(), loss, rows, iterations=6, lr=1e8)
    assert model[1].num_batches_tracked <= 7 < opt.last.passes
    torch.testing.assert_close(model[1].running_mean, model[0](rows[0]).mean(0))
    torch._dynamo.reset()


@ways
def test_buffers_of_a_functional_call_stay_out_of_the_module(way):
    rows = regression(mean=10)
    model = nn.Sequential(nn.BatchNorm1d(3), Centre("copy"), nn.Linear(3, 1)).double()
    own, swapped = (copy.deepcopy(dict(model.named_buffers())) for _ in range(2))
    swapped["0.running_mean"] += 1
    loss = mse(lambda x: torch.func.functional_call(model, swapped, x))
    fit(way, model.parameters(), loss, rows, iterations=5)
    assert_identical(dict(model.named_buffers()), own)
    torch.testing.assert_close(swapped["0.running_mean"], rows[0].mean(0))


def test_a_criterion_that_is_built_for_each_batch_is_not_kept():
    (X, y), model, built = regression(), nn.Linear(3, 1).double(), weakref.WeakSet()

    def loss(batch):
        assert len(built) <= 1
        built.add(criterion := nn.BCEWithLogitsLoss(pos_weight=X.new_tensor(2.0)))
        return criterion(model(batch[0]), batch[1])

    gc.collect()
    fit("closure", model.parameters(), loss, (X, (y > 0).double()), 4, iterations=2)


@pytest.mark.parametrize("wrap", [nn.utils.spectral_norm, nn.utils.parametrizations.spectral_norm])
def test_spectral_norm_converges(wrap):
    (X, y), model = regression(), wrap(nn.Linear(3, 2).double())
    rows = X, torch.cat([y, 0.1 * X[:, :1]], 1)
    twin = copy.deepcopy(model)
    opt = fit("solve", model.parameters(), mse(model), rows, 16)
    assert opt.last.loss == pytest.approx(torch_lbfgs(twin.parameters(), mse(twin), rows), rel=1e-4)
    assert mse(model.eval())(rows).item() == pytest.approx(opt.last.loss, rel=1e-6)


def test_a_module_that_another_thread_runs_is_left_alone():
    rows, model, other = regression(), nn.Linear(3, 1).double(), nn.BatchNorm1d(3).double()
    calls = []

    def loss(batch):
        calls.append(thread := threading.Thread(target=other, args=(batch[0],)))
        thread.start()
        thread.join()
        return mse(model)(batch)

    fit("solve", model.parameters(), loss, rows)
    assert other.num_batches_tracked == len(calls)


def test_nan_at_the_start_reaches_no_buffer():
    X, y = regression()
    X[0] = torch.nan
    model = nn.Sequential(Centre("copy"), nn.BatchNorm1d(3), nn.Linear(3, 1)).double()
    with pytest.raises(ValueError, match="starting point"):
        fit("closure", model.parameters(), mse(model), (X, y))
    assert all(buffer.isfinite().all() for buffer in model.buffers())
