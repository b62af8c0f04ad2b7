"""The least risky portfolio of 200 assets, for each floor on its return, with a cap on each asset.

The budget and the caps have a cheap projection, so they are a regularizer and hold exactly. The
floor is a general `Constraint`. Its multiplier is the slope of the efficient frontier.
"""

import argparse

import matplotlib.pyplot as plt
import torch

from torch_spiral import SPIRAL, Constraint, prox

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a smaller run, if it is a long one")
parser.add_argument("--output", default="portfolio.png", help="the plot")
options = parser.parse_args()

# A made-up market: five common factors, and a risk of each asset's own.
torch.manual_seed(0)
ASSETS, CAP = 200, 0.04
exposures = (0.05 + 0.08 * torch.randn(ASSETS, 5)).double()
own_risk = (0.1 + 0.3 * torch.rand(ASSETS)).double()
returns = 0.02 + 0.15 * own_risk + 0.2 * exposures.mean(1) + 0.01 * torch.randn(ASSETS)

shares = torch.zeros(ASSETS, dtype=torch.float64, requires_grad=True)
opt = SPIRAL([shares], regularizer=prox.Simplex(high=CAP))


def variance():
    opt.zero_grad()
    loss = (shares @ exposures).square().sum() + (shares * own_risk).square().sum()
    loss.backward()
    return loss


frontier = []
for floor in torch.linspace(0.06, 0.092, 3 if options.quick else 9).tolist():
    earns = Constraint(lambda: returns @ shares, low=floor)
    result = opt.solve(variance, constraints=[earns], progress=False)  # from the last solution
    frontier.append((floor, result.objective, -result.multipliers[0].item()))
    held, capped = int(shares.count_nonzero()), int((shares == CAP).sum())
    print(f"Return {floor:.1%}: {held} assets, {capped} at the cap. {result.message}")

_, (left, right) = plt.subplots(1, 2, figsize=(8, 3.4), layout="constrained")
for floor, risk, slope in frontier:
    left.plot(
        [floor - 0.0015, floor + 0.0015], [risk - 0.0015 * slope, risk + 0.0015 * slope], "C1"
    )
    left.plot(floor, risk, "C0o")
left.set(title="The frontier, and its multipliers as slopes", xlabel="return", ylabel="variance")
right.bar(range(50), shares.detach().sort(descending=True).values[:50])
right.axhline(CAP, color="gray", linestyle=":")
right.set(title="The last portfolio", xlabel="the 50 largest holdings", ylabel="share")
plt.savefig(options.output, dpi=80)
print(f"Saved {options.output}")
