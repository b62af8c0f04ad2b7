"""Fit a logistic curve to the U.S. Census Bureau's counts, in people and years, within bounds."""

import argparse

import matplotlib.pyplot as plt
import torch

from torch_spiral import SPIRAL, prox

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a smaller run, if it is a long one")
parser.add_argument("--output", default="curve_fit.png", help="the plot")
options = parser.parse_args()

years = torch.arange(1790, 1941, 10, dtype=torch.float64)
millions = [
    3.9,
    5.3,
    7.2,
    9.6,
    12.9,
    17.1,
    23.2,
    31.4,
    38.6,
    50.2,
    63,
    76.2,
    92.2,
    106,
    123.2,
    132.2,
]
people = 1e6 * torch.tensor(millions, dtype=torch.float64)

# The final population, the growth a year, and the year of the fastest growth.
guess = torch.tensor([3e8, 0.02, 1950], dtype=torch.float64, requires_grad=True)
bounds = prox.Box(low=[2e8, 0, 1800], high=[1e9, 0.1, 2100])


def curve(t):
    ceiling, rate, middle = guess
    return ceiling * torch.sigmoid(rate * (t - middle))


opt = SPIRAL([guess], [(years, people)], regularizer=bounds)
result = opt.solve(lambda batch: (curve(batch[0]) - batch[1]).square())
print(result.message)
print("Ceiling {:.0f} (its bound), rate {:.4f}, middle {:.1f}".format(*guess.tolist()))

_, (left, right) = plt.subplots(1, 2, figsize=(8, 3.4), layout="constrained")
span = torch.arange(1790, 2020)
left.plot(years, people, "o", span, curve(span).detach())
left.set(title="The census and the fit", xlabel="year", ylabel="people")
right.semilogy([r.passes for r in result.history], [r.residual for r in result.history], ".-")
right.set(title="Convergence", xlabel="passes over the data", ylabel="relative residual")
plt.savefig(options.output, dpi=80)
print(f"Saved {options.output}")
