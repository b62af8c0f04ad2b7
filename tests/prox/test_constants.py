"""An argument that would silently get no gradient is refused by its name."""

import pytest
import torch

from torch_spiral import SPIRAL, Constraint, prox

CASES = [
    ("strength", prox.L1),
    ("strength", prox.GroupL1),
    ("strength", prox.Nuclear),
    ("strength", prox.TotalVariation),
    ("l2", lambda x: prox.ElasticNet(0.1, x)),
    ("radius", prox.L2Ball),
    ("high", lambda x: prox.Box(0, x)),
    ("low", lambda x: Constraint(torch.ones(2).sum, low=x)),
    ("weight_decay", lambda x: SPIRAL([torch.ones(2, requires_grad=True)], weight_decay=x)),
]


@pytest.mark.parametrize("is_leaf", [True, False])
@pytest.mark.parametrize(("name", "build"), CASES)
def test_a_constant_that_requires_a_gradient_is_refused(name, build, is_leaf):
    value = torch.tensor(0.5, requires_grad=True)
    with pytest.raises(ValueError, match=f"{name} requires a gradient.*detach"):
        build(value if is_leaf else value.exp())
    build(value.detach())


def test_new_weights_of_a_penalty_on_complex_entries_are_followed():
    w, rule = torch.zeros(2, dtype=torch.complex128, requires_grad=True), prox.L1(torch.ones(2))
    opt = SPIRAL([w], [None], regularizer=rule)
    for strengths in ([1.0, 1.0], [2.0, 5.0]):
        rule.strength = torch.tensor(strengths)
        opt.solve(lambda _: (w - 3j).abs().square().sum() / 2)
        assert w.tolist() == pytest.approx([1j * max(3 - own, 0) for own in strengths], abs=1e-6)
