"""A sparse model of diabetes progression, on the data of Efron and others (2004)."""

import common
import torch
from sklearn.datasets import load_diabetes
from sklearn.preprocessing import PolynomialFeatures, scale
from torch.utils.data import DataLoader, TensorDataset

from torch_spiral import SPIRAL, directions, prox

options = common.options(__doc__)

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

left, right = common.panels(2)
common.plot_convergence(left, result.history, "default")
common.plot_convergence(left, paper.history, "as in the paper")
right.barh([names[j].replace(" ", " × ") for j in kept], weight[kept])
right.set(title=f"The {len(kept)} nonzero weights of {len(weight)}", xlabel="weight")
common.save(options.output)
