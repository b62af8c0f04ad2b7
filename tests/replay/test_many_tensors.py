"""Tensors with one regularizer are treated together, which must not change the problem."""

import pytest
import torch

from torch_spiral import SPIRAL, prox

SHAPES = [(3, 4), (3, 4), (5, 4), (2, 3, 4), (4, 3), (4, 3)]


@pytest.mark.parametrize(
    "rule",
    [
        prox.L1(0.7),
        prox.Box(-0.3, 0.5),
        prox.MCP(0.3),
        prox.TopK(2),
        prox.L2Ball(1.0),
        *(prox.GroupL1(1.5, dim) for dim in (0, 1, -1, None, (0, 1))),
    ],
    ids=repr,
)
def test_the_solution_is_the_prox_of_each_tensor_alone(rule):
    targets = [torch.randn(shape, dtype=torch.float64) for shape in SHAPES]
    weights = [target.clone().requires_grad_() for target in targets]
    loss = lambda _: sum((w - t).square().sum() / 2 for w, t in zip(weights, targets, strict=True))  # noqa: E731
    result = SPIRAL(weights, [None], regularizer=rule).solve(loss, progress=False)
    for w, target in zip(weights, targets, strict=True):
        torch.testing.assert_close(w.detach(), rule.prox(target, 1.0), atol=1e-6, rtol=0)
    value = loss(None).item() + sum(rule.value(w.detach()) for w in weights)
    assert result.objective == pytest.approx(value)


def test_equal_regularizers_of_several_groups_can_be_edited_apart():
    weights = [torch.zeros(2, 2, dtype=torch.float64, requires_grad=True) for _ in range(3)]
    rules = [prox.GroupL1(0.0, dim=0) for _ in weights]
    groups = [{"params": [w], "regularizer": r} for w, r in zip(weights, rules, strict=True)]
    opt = SPIRAL(groups, [None])
    for strength in (0.0, 5.0):
        rules[1].strength = strength
        opt.solve(lambda _: sum((w - 1).square().sum() for w in weights), progress=False)
    assert [round(w.sum().item(), 6) for w in weights] == [4, 0, 4]
