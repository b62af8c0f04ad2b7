"""Data is read when and where a `DataLoader` would read it."""

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, Dataset, DistributedSampler, Subset

from torch_spiral import SPIRAL

from ..problems import PAPER, Fit


def test_a_subset_with_new_indices_gives_the_fit_of_the_new_rows():
    fit = Fit()
    subset = Subset(fit.loader.dataset, list(range(35)))
    opt = SPIRAL(fit.model.parameters(), DataLoader(subset, 16))
    opt.solve(fit.loss, progress=False)
    subset.indices = list(range(35, 70))
    assert opt.solve(fit.loss, progress=False).status == "converged"
    rows = np.c_[fit.X[35:].cpu(), np.ones(35)]
    expected = np.linalg.lstsq(rows, fit.y[35:].cpu(), rcond=None)[0]
    np.testing.assert_allclose(fit.weights(), expected, atol=1e-6)
    subset.indices = [0, 1]
    with pytest.raises(ValueError, match="changed its size"):
        opt.step(fit.loss)


class OpenedInWorkers(Dataset):
    def __len__(self):
        return 5

    def __getitem__(self, index):
        return self.file[index]


def open_file(worker):
    torch.utils.data.get_worker_info().dataset.file = list(Fit().loader)


@pytest.mark.parametrize("options", [{}, PAPER], ids=["default", "paper"])
def test_whole_batches_are_read_by_workers_after_their_start(options):
    fit = Fit()
    loader = DataLoader(OpenedInWorkers(), None, num_workers=1, worker_init_fn=open_file)
    SPIRAL(fit.groups(), loader, **options).solve(fit.loss, tol=1e-7, progress=False)
    fit.assert_solved(1e-5)


def test_a_distributed_sampler_of_one_rank_needs_no_process_group():
    fit = Fit()
    sampler = DistributedSampler(fit.loader.dataset, num_replicas=1, rank=0)
    loader = DataLoader(fit.loader.dataset, 16, sampler=sampler)
    SPIRAL(fit.groups(), loader).solve(fit.loss, progress=False)
    fit.assert_solved()
