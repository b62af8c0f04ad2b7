"""One model and one loss, fitted in each way of calling."""

import torch
from torch.utils.data import DataLoader, TensorDataset

from torch_spiral import SPIRAL
from torch_spiral.compat import LBFGS

from ..problems import backward_closure, iterate

WAYS = ("loop", "closure", "plain", "solve", "drop-in")


def fit(way, parameters, loss, rows, batch_size=None, iterations=30, **options):
    """Return the optimizer. `loss` takes a batch."""
    if way == "drop-in":
        opt = LBFGS(parameters, max_iter=100, **options)
        for _ in range(2):
            opt.step(backward_closure(loss, rows))
        return opt
    loader = DataLoader(TensorDataset(*rows), batch_size or len(rows[0]))
    opt = SPIRAL(parameters, None if way == "plain" else loader, **options)
    if way == "solve":
        assert opt.solve(loss, progress=False).status == "converged"
    else:
        for _ in range(iterations):
            iterate(opt, way, loss, rows)
    return opt


def torch_lbfgs(parameters, loss, rows):
    """The least loss that torch's class finds."""
    opt = torch.optim.LBFGS(parameters, max_iter=200, line_search_fn="strong_wolfe")

    def closure():
        opt.zero_grad()
        return backward_closure(loss, rows)()

    for _ in range(3):
        opt.step(closure)
    return loss(rows).item()


def regression(samples=64, mean=0.0):
    X = torch.randn(samples, 3, dtype=torch.float64)
    return X + mean, X @ X.new_tensor([[1.0], [-2.0], [0.5]]) + 0.1 * X.new(samples, 1).normal_()
