"""Data as people pass it: each form gives the clean result, or an error that names the cause."""

import collections
import dataclasses
import random

import numpy as np
import pytest
import torch
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    Dataset,
    IterableDataset,
    Sampler,
    SequentialSampler,
    Subset,
    TensorDataset,
    WeightedRandomSampler,
    default_collate,
)

from torch_spiral import SPIRAL, BlockSampler

from ..problems import PAPER, Fit, assert_identical

Pair = collections.namedtuple("Pair", "x y")


@dataclasses.dataclass
class Batch:
    x: torch.Tensor
    y: torch.Tensor


def unpack(batch):
    if isinstance(batch, Batch):
        return batch.x, batch.y
    return (batch["x"], batch["y"]) if isinstance(batch, dict) else batch


def split(X, y):
    return list(zip(X.split(32), y.split(32), strict=True))


FORMS = {
    "tuples": split,
    "lists": lambda X, y: [list(batch) for batch in split(X, y)],
    "dicts": lambda X, y: [{"name": "a", "x": a, "y": b} for a, b in split(X, y)],
    "namedtuples": lambda X, y: [Pair(*batch) for batch in split(X, y)],
    "dataclasses": lambda X, y: [Batch(*batch) for batch in split(X, y)],
    "shuffle": lambda X, y: DataLoader(TensorDataset(X, y), 32, shuffle=True),
    "drop_last": lambda X, y: DataLoader(TensorDataset(X, y), 32, drop_last=True),
    "single samples": lambda X, y: DataLoader(TensorDataset(X, y), batch_size=None),
    "ready batches": lambda X, y: DataLoader(split(X, y), batch_size=None),
    "index lists": lambda X, y: DataLoader(
        TensorDataset(X, y), batch_size=None, sampler=BatchSampler(SequentialSampler(y), 32, False)
    ),
    "collate_fn": lambda X, y: DataLoader(
        TensorDataset(X, y), 32, collate_fn=lambda s: Batch(*default_collate(s))
    ),
    "dict samples": lambda X, y: DataLoader(
        [{"x": a, "y": b} for a, b in zip(X, y, strict=True)], 32
    ),
    "workers": lambda X, y: DataLoader(
        list(zip(X, y, strict=True)), 32, num_workers=1, persistent_workers=True
    ),
    "subset": lambda X, y: DataLoader(
        Subset(
            Subset(TensorDataset(torch.cat([X + 9, X]), torch.cat([y, y])), range(60, 140)),
            range(10, 80),
        ),
        32,
    ),
    "block sampler": lambda X, y: DataLoader(
        TensorDataset(X, y), batch_sampler=BlockSampler(70, 32)
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_full_data_optimum(form):
    fit = Fit()
    opt = SPIRAL(fit.groups(), FORMS[form](fit.X, fit.y))

    def loss(batch):
        x, y = unpack(batch)
        return (fit.model(x) - y.unsqueeze(-1)).square() / 2  # shape (B, 1)

    assert opt.solve(loss, progress=False).status == "converged"
    fit.assert_solved()


@pytest.mark.parametrize(
    "batches",
    [[slice(0, 50), slice(50, 70)], [list(range(50)), range(50, 70)], torch.arange(70).split(50)],
)
def test_batches_may_be_indices(batches):
    fit = Fit()
    SPIRAL(fit.groups(), batches).solve(
        lambda rows: fit.loss((fit.X[rows], fit.y[rows])), progress=False
    )
    fit.assert_solved()


def test_the_fast_path_gives_the_loaders_batches_and_a_loss_may_write_to_them():
    fit, seen = Fit(), []

    def loss(batch):
        seen.append([part.clone() for part in batch])
        batch[0].mul_(2)
        return fit.loss((batch[0] / 2, batch[1]))

    fit.optimizer().solve(loss, progress=False)
    fit.assert_solved()
    assert_identical(seen[-5:], list(fit.loader))


def test_constants_follow_their_samples_into_shuffled_blocks():
    ids, constants = torch.arange(10.0), np.arange(10.0) + 1
    opt = SPIRAL(
        [torch.zeros(1, requires_grad=True)], DataLoader(ids, 4, shuffle=True), lipschitz=constants
    )
    blocks = [opt._run.partition.blocks.load(block) for block in range(3)]
    assert not torch.equal(torch.cat(blocks), ids)
    np.testing.assert_allclose(
        opt._run.partition.constants, [(block + 1).sum() for block in blocks]
    )


class Augmented(Dataset):
    def __init__(self, fit):
        self.X, self.y = fit.X, fit.y

    def __len__(self):
        return len(self.y)

    def __getitem__(self, i):
        return self.X[i] + 0.1 * (torch.randn(10) + np.random.randn() + random.random()), self.y[i]


def test_augmentation_repeats_with_or_without_workers_and_leaves_the_streams_alone():
    weights = []
    for workers in (0, 1):
        fit = Fit()
        streams = torch.get_rng_state(), np.random.get_state()[1].tolist(), random.getstate()
        opt = SPIRAL(
            fit.groups(),
            DataLoader(Augmented(fit), 32, shuffle=True, num_workers=workers),
            redraw=False,
            **PAPER,
        )
        assert opt.solve(fit.loss, tol=1e-4, progress=False).status == "converged"
        assert_identical(
            (torch.get_rng_state(), np.random.get_state()[1].tolist(), random.getstate()), streams
        )
        weights.append(fit.weights())
    assert torch.equal(*weights)


class Stream(IterableDataset):
    def __iter__(self):
        return iter([])


class Moving(DataLoader):
    def __iter__(self):
        return super().__iter__()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda f: DataLoader(Stream()), "IterableDataset"),
        (lambda f: Moving(f.loader.dataset), "overrides __iter__"),
        (
            lambda f: DataLoader(f.loader.dataset, sampler=WeightedRandomSampler([1.0] * 70, 70)),
            "with replacement",
        ),
        (lambda f: DataLoader(TensorDataset(f.X[:0])), "is empty"),
        (lambda f: [], "is empty"),
        (lambda f: [(f.X[:0], f.y[:0])], "no samples"),
        (lambda f: iter(f.loader), r"list\(\)"),
        (lambda f: f.loader.dataset, "Wrap a data set"),
        (lambda f: (f.X, f.y), "one batch"),
        (lambda f: 1e-3, "lr="),
    ],
)
def test_data_that_cannot_work_is_refused(build, message):
    fit = Fit()
    with pytest.raises((TypeError, ValueError), match=message):
        SPIRAL(fit.groups(), build(fit))


def test_the_block_sampler_keeps_its_blocks_and_changes_their_order():
    loader = DataLoader(range(50), 4, shuffle=True, generator=torch.Generator().manual_seed(1))
    sampler = BlockSampler(loader)
    first, second = list(sampler), list(sampler)
    assert isinstance(sampler, Sampler) and len(sampler) == 13
    assert first != second and sorted(first) == sorted(second) == sorted(
        BlockSampler(loader).blocks
    )
    assert sorted(i for block in first for i in block) == list(range(50))
    sampler.set_epoch(0)
    assert [batch.tolist() for batch in DataLoader(range(50), batch_sampler=sampler)] == first
    assert list(BlockSampler(5, 2, shuffle=False)) == [[0, 1], [2, 3], [4]]


def test_data_may_change_its_values_but_not_its_size():
    fit = Fit()
    batches, dataset = split(fit.X, -fit.y), TensorDataset(fit.X, -fit.y)
    for data in (batches, DataLoader(dataset, 32)):
        opt = SPIRAL(fit.groups(), data)
        opt.solve(fit.loss, progress=False)
        batches[:], dataset.tensors = split(fit.X, fit.y), (fit.X, fit.y)
        fit.iterate(opt, times=25)
        fit.assert_solved()
        batches[-1], dataset.tensors = batches[0], (fit.X[:50], fit.y[:50])
        with pytest.raises(ValueError, match="changed its size"):
            opt.step(fit.loss)
        dataset.tensors = fit.X, -fit.y


@pytest.mark.parametrize("indices", [range(60, 100), [0, -71]])
@pytest.mark.parametrize("plain", [True, False], ids=["tensors", "list"])
def test_a_subset_beyond_its_data_set_is_an_index_error(indices, plain):
    fit = Fit()
    dataset = fit.loader.dataset if plain else list(fit.loader.dataset)
    with pytest.raises(IndexError, match="out of range"):
        SPIRAL(fit.groups(), DataLoader(Subset(dataset, indices), 16)).step(fit.loss)


def test_a_subset_may_count_from_the_end():
    fit = Fit()
    opt = SPIRAL(fit.groups(), DataLoader(Subset(fit.loader.dataset, range(-20, 0)), 16))
    assert opt.step(fit.loss).item() == pytest.approx(fit.loss((fit.X[-20:], fit.y[-20:])).item())
