"""The solution is that of all the data at once, whatever each batch's mean was divided by."""

import math

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_spiral import SPIRAL

from ..problems import PAPER, Fit, assert_identical, flat
from .ways import torch_lbfgs

WAYS = ("loop", "closure", "solve", "paper")
ways = pytest.mark.parametrize("way", WAYS)


def train(way, parameters, data, loss, epochs=40):
    """`loss` gives the loss, or the pair with its weight."""
    opt = SPIRAL(parameters, data, **(PAPER if way == "paper" else {}))
    if way in ("solve", "paper"):
        assert opt.solve(loss, progress=False).status == "converged"
        return opt
    for _ in range(epochs):
        if way == "closure":
            opt.step(loss)
            continue
        for batch in opt.batches():
            value, weight = output if isinstance(output := loss(batch), tuple) else (output, None)
            value.backward()
            opt.step(loss=value, weight=weight)
    return opt


def scalar():
    return torch.zeros((), dtype=torch.float64, requires_grad=True)


def masked(samples=50):
    """Rows of 8 values, of which the first few count; the long rows have the high values."""
    lengths = torch.arange(samples) % 9 * (torch.arange(samples) >= 10)
    mask = torch.arange(8) < lengths.sort().values[:, None]
    values = torch.randn(samples, 8).double() + mask.sum(1, keepdim=True)
    return DataLoader(TensorDataset(values, mask), 8), values[mask].mean().item()


@ways
@pytest.mark.parametrize("smoothing", [0, 0.1])
def test_class_weights_give_the_solution_of_all_the_data(way, smoothing):
    y, bias, twin = (torch.arange(400) % 25 == 0).long().sort().values, scalar(), scalar()

    def loss(labels, bias=bias):
        logits = torch.stack([0 * bias, bias]).expand(len(labels), 2)
        weights = logits.new_tensor([1, 19])
        return F.cross_entropy(logits, labels, weights, label_smoothing=smoothing) + 1e-9 * bias**2

    train(way, [bias], DataLoader(y, 16), loss)
    torch_lbfgs([twin], lambda labels: loss(labels, twin), y)
    assert bias.item() == pytest.approx(twin.item(), abs=1e-4)
    assert smoothing or bias.item() == pytest.approx(math.log(19 * 16 / 384), abs=1e-6)


@ways
def test_ignored_labels_count_for_nothing_even_in_a_batch_of_their_own(way):
    y = torch.tensor([0] * 8 + [1, -100] * 2 + [-100] * 12 + [1])
    logits = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    train(way, [logits], DataLoader(y, 8), lambda y: F.cross_entropy(logits.expand(len(y), 2), y))
    np.testing.assert_allclose(logits.detach().softmax(0), [8 / 11, 3 / 11], atol=1e-6)


@ways
@pytest.mark.parametrize("given", [False, True])
def test_a_masked_mean(way, given):
    (loader, expected), w = masked(), scalar()

    def loss(batch):
        values, mask = batch
        if given:
            return (w - values[mask]).square().mean(), mask.sum()
        return ((w - values).square() * mask).sum() / mask.sum()

    train(way, [w], loader, loss)
    assert w.item() == pytest.approx(expected, abs=1e-6)


@ways
@pytest.mark.parametrize("kind", ["mean", "mse", "number", "two terms"])
def test_a_weight_that_is_in_doubt_is_asked_for(way, kind):
    (loader, _), w = masked(), scalar()

    def loss(batch):
        values, mask = batch[0], batch[1] | (torch.arange(8) == 0)
        squares = (w - values[mask]).square()
        return {
            "mean": squares.mean(),
            "mse": F.mse_loss(w.expand(len(squares)), values[mask]),
            "number": squares.sum() / len(squares),
            "two terms": squares.sum() / mask.sum() + (w - values).square().mean(),
        }[kind]

    with pytest.warns(UserWarning, match="weight=w") as caught:
        train(way, [w], loader, loss, 3)
    assert len(caught) == 1


@ways
@pytest.mark.parametrize("loader", [False, True])
def test_the_length_of_a_series_is_not_taken_for_the_batchs_size(way, loader):
    batches = [
        {"series": [torch.zeros(length)] * 2, "target": torch.full((2,), target).double()}
        for length, target in ((9, 0.0), (1, 1.0))
    ]
    w, data = scalar(), DataLoader(batches, None) if loader else batches
    train(way, [w], data, lambda batch: (w - batch["target"]).square().mean())
    assert w.item() == pytest.approx(0.5)


def test_an_ambiguous_size_that_the_loss_does_not_show_is_asked_for():
    batches, w = [(torch.zeros(n), torch.ones(2).double() * n) for n in (9, 1)], scalar()
    with pytest.warns(UserWarning, match="ambiguous"):
        train("solve", [w], batches, lambda batch: (w - batch[1]).norm() ** 2 + 1)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda losses, w: torch.stack([losses.mean(), losses.mean()]).mean(),
        lambda losses, w: sum(losses.unbind()) / len(losses),
        lambda losses, w: losses.mean() + 0 * (w.square().sum() / w.new_tensor(2.0)),
        lambda losses, w: losses.mean() + 0 * (w - 1).square().mean(),
        lambda losses, w: losses[:, None].expand(-1, 3).mean(1).mean(),
        lambda losses, w: losses.sum() / len(losses),
    ],
)
def test_other_ways_to_write_a_mean_over_samples_stay_right(wrap):
    fit = Fit()
    train("solve", fit.groups(), fit.loader, lambda b: wrap(fit.losses(b), fit.model.weight))
    fit.assert_solved()


@pytest.mark.parametrize("options", [{}, PAPER], ids=["default", "paper"])
def test_weights_in_proportion_to_the_sizes_change_no_bit(options):
    fit, plain = Fit(), Fit()
    fit.iterate(fit.optimizer(**options), times=4, loss=lambda b: (fit.loss(b), 7 * len(b[1])))
    plain.iterate(plain.optimizer(**options), times=4)
    assert_identical(fit.weights(), plain.weights())


@pytest.mark.parametrize("way", ["loop", "measured", "bare"])
def test_sweeps_obey_the_weights(way):
    # Light batches say 0 and heavy ones 1, so the mean is 0.9 and that of the batches 0.5.
    batches = [torch.full((9 if i % 2 else 1, 30), i % 2.0) for i in range(40)]
    w = torch.full((30,), 0.7, requires_grad=True)
    data = None if way == "bare" else [(index,) for index in range(40)]
    opt = SPIRAL([w], data, measure=way == "measured")
    for _ in range(2 if data else 20):
        for (index,) in opt.batches() if data else torch.randperm(40)[:, None]:
            opt.zero_grad()
            (loss := (w - batches[index]).square().mean()).backward()
            opt.step(loss=loss if data else None, weight=len(batches[index]))
    assert w.mean().item() == pytest.approx(0.9, abs=0.05)


@pytest.mark.parametrize("step", [7, 16])
def test_a_weighted_sweep_resumes_bit_for_bit(step):
    X, y = torch.randn(256, 20), torch.randint(-1, 3, (256,))

    def build():
        torch.manual_seed(1)
        model = nn.Sequential(nn.Linear(20, 16), nn.ReLU(), nn.Linear(16, 3))
        return model, SPIRAL(model.parameters(), DataLoader(TensorDataset(X, y), 16, True))

    def steps(model, opt, epochs):
        for _ in range(epochs):
            for x, labels in opt.batches():
                (loss := F.cross_entropy(model(x), labels, ignore_index=-1)).backward()
                yield opt.step(loss=loss)

    (model, opt), (twin, other) = build(), build()
    for count, _ in enumerate(steps(model, opt, 3), 1):
        if count == step:
            twin.load_state_dict(model.state_dict())
            other.load_state_dict(opt.state_dict())
    list(steps(twin, other, 3 - step // 16))
    assert torch.equal(flat(twin), flat(model))


@pytest.mark.parametrize("weight", [-1, math.nan, torch.ones(2), "many"])
def test_a_bad_weight_is_refused_and_changes_nothing(weight):
    fit = Fit()
    opt, before = fit.optimizer(), fit.weights()
    with pytest.raises(ValueError, match="weight must be"):
        opt.step(lambda batch: (fit.loss(batch), weight))
    with pytest.raises(RuntimeError, match="weight of zero"):
        opt.step(lambda batch: (fit.loss(batch), 0))
    with pytest.raises(TypeError, match="returns the pair"):
        opt.step(fit.loss, weight=1)
    assert torch.equal(fit.weights(), before)
