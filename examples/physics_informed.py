"""Solve u'' = −(2π)² sin(2πt) with u(±1) = 0 by a network: Adam first, then SPIRAL or L-BFGS."""

import argparse
import copy
import itertools
import warnings

import matplotlib.pyplot as plt
import torch
from torch import nn

from torch_spiral import SPIRAL, ConvergenceWarning

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a smaller run, if it is a long one")
parser.add_argument("--output", default="physics_informed.png", help="the plot")
options = parser.parse_args()
warm_up, budget = (30, 40) if options.quick else (500, 1500)
torch.manual_seed(0)

t = torch.linspace(-1, 1, 200, dtype=torch.float64).unsqueeze(1).requires_grad_()
exact = torch.sin(2 * torch.pi * t).detach()
start = nn.Sequential(
    nn.Linear(1, 20), nn.Tanh(), nn.Linear(20, 20), nn.Tanh(), nn.Linear(20, 1)
).double()


def closure_of(model, losses):
    def closure():
        model.zero_grad()
        u = model(t)
        (slope,) = torch.autograd.grad(u.sum(), t, create_graph=True)
        (bend,) = torch.autograd.grad(slope.sum(), t, create_graph=True)
        loss = (bend / (2 * torch.pi) ** 2 + exact).square().mean() + u[[0, -1]].square().mean()
        loss.backward()
        losses.append(loss.item())
        return loss

    return closure


first = []
adam = torch.optim.Adam(start.parameters(), lr=1e-2)
for _ in range(warm_up):
    adam.step(closure_of(start, first))

_, (left, right) = plt.subplots(1, 2, figsize=(8, 3.4), layout="constrained")
for name in ("SPIRAL", "torch.optim.LBFGS"):
    model, losses = copy.deepcopy(start), list(first)
    if name == "SPIRAL":
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # the budget is meant to end it
            SPIRAL(model.parameters()).solve(closure_of(model, losses), tol=0, max_passes=budget)
    else:
        torch.optim.LBFGS(
            model.parameters(),
            max_iter=budget,
            max_eval=budget,
            tolerance_grad=0,
            tolerance_change=0,
            line_search_fn="strong_wolfe",
        ).step(closure_of(model, losses))
    error = (model(t) - exact).detach().abs()
    print(f"Adam, then {name}: loss {min(losses):.1e}, largest error {error.max():.1e}")
    left.semilogy(list(itertools.accumulate(losses, min)), label=name)
    right.semilogy(t.detach(), error, label=name)

left.axvline(warm_up, color="gray", linestyle=":", label="end of Adam")
left.set(title="Best loss so far", xlabel="evaluations")
left.legend()
right.set(title="Error of the solution", xlabel="t")
plt.savefig(options.output, dpi=80)
print(f"Saved {options.output}")
