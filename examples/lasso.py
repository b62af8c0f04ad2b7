"""A sparse model of diabetes progression, on the data of Efron and others (2004)."""

import argparse

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_diabetes
from sklearn.preprocessing import PolynomialFeatures, scale
from torch.utils.data import DataLoader, TensorDataset

from torch_spiral import SPIRAL, directions, prox

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a smaller run, if it is a long one")
parser.add_argument("--output", default="lasso.png", help="the plot")
options = parser.parse_args()

# 442 patients; ten measurements and their 45 pairwise products.
data = load_diabetes()
products = PolynomialFeatures(2, interaction_only=True, include_bias=False)
X, y = torch.tensor(scale(products.fit_transform(data.data))), torch.tensor(scale(data.target))
names = products.get_feature_names_out(data.feature_names)
loader = DataLoader(TensorDataset(X, y), batch_size=64)


def fit(**method):
    torch.manual_seed(0)
    model = torch.nn.Linear(X.shape[1], 1, dtype=torch.float64)
    groups = [{"params": [model.weight], "regularizer": prox.L1(0.04)}, {"params": [model.bias]}]

    def loss(batch):
        x, target = batch
        return (model(x).squeeze(1) - target).square().mean() / 2

    result = SPIRAL(groups, loader, **method).solve(loss)
    print(result.message)
    return model.weight.detach()[0], result


print("The default:")
weight, result = fit()
print("The paper's adaptive method, for comparison:")
_, paper = fit(direction=directions.LBFGS(5), sweep="shuffled")
kept = weight.nonzero()[:, 0]
print(f"{len(weight) - len(kept)} of {len(weight)} weights are exactly zero.")

_, (left, right) = plt.subplots(1, 2, figsize=(8, 3.4), layout="constrained")
left.semilogy(
    [r.passes for r in result.history], [r.residual for r in result.history], ".-", label="default"
)
left.semilogy(
    [r.passes for r in paper.history],
    [r.residual for r in paper.history],
    ".-",
    label="as in the paper",
)
left.set(title="Convergence", xlabel="passes over the data", ylabel="relative residual")
left.legend()
right.barh([names[j].replace(" ", " × ") for j in kept], weight[kept])
right.set(title=f"The {len(kept)} nonzero weights of {len(weight)}", xlabel="weight")
plt.savefig(options.output, dpi=80)
print(f"Saved {options.output}")
