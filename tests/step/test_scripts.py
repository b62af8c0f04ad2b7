"""Small scripts that were written for AdamW. With the one word changed, none may end far worse."""

import copy

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from torch_spiral import SPIRALW

from .models import draw, error, mlp, smooth, train


def descend(opt, losses):
    for loss in losses:
        opt.zero_grad()
        loss.backward()
        opt.step()


def gan(kind):
    """The sliced Wasserstein distance of its samples from a curved sheet in 16 dimensions."""
    maker, judge, real, found = mlp(16, 32), mlp(1, 32, seed=1), smooth(16), []
    opts = [kind(own.parameters(), lr=1e-3, betas=(0.5, 0.999)) for own in (maker, judge)]
    for step in range(1, 301):
        made = maker(torch.randn(64, 16))
        descend(opts[0], [F.softplus(-judge(made)).mean()])
        scores = judge(real(torch.randn(64, 16))), judge(made.detach())
        descend(opts[1], [(F.softplus(-scores[0]) + F.softplus(scores[1])).mean()])
        if step > 150 and not step % 10:
            x = draw(0, 1024, 16)
            ours, theirs = ((own(x) @ draw(1, 16, 32)).sort(0).values for own in (maker, real))
            found.append((ours - theirs).abs().mean().item())
    return sum(found)


def moving_target(kind):
    """Values that are learnt from a frozen copy, as in DQN. They tend to twice the reward."""
    model, reward = mlp(), smooth()
    opt = kind(model.parameters(), lr=2.5e-4)
    for _ in range(10):
        frozen = copy.deepcopy(model).requires_grad_(False)
        train(model, opt, 30, lambda x, frozen=frozen: reward(x) + frozen(x) / 2)
    return error(model, lambda x: 2 * reward(x), draw(0, 2048, 16)).item()


def policy_gradient(kind):
    """PPO on a bandit that rewards naming the largest of four numbers: the share of misses."""
    policy, misses = mlp(4), []
    opt = kind(policy.parameters(), lr=1e-3, eps=1e-5)
    for _ in range(30):
        states = torch.randn(256, 16)
        old = policy(states).detach().softmax(1)
        actions = old.cumsum(1).lt(torch.rand(256, 1)).sum(1, keepdim=True).clamp(max=3)
        rewards = (actions == states[:, :4].argmax(1, keepdim=True)).float()
        gains = rewards - rewards.mean()
        ratios = ((policy(states).softmax(1) / old).gather(1, actions) for _ in range(4))
        descend(opt, (-(r * gains).minimum(r.clamp(0.8, 1.2) * gains).mean() for r in ratios))
        misses.append(1 - rewards.mean().item())
    return sum(misses)


def temperature(kind):
    """SAC's, with its own optimizer: the entropy is its logarithm, and the target is log 0.25."""
    log = torch.zeros(1, requires_grad=True)
    excesses = (log.detach() + 1.386 + torch.randn(()) for _ in range(1000))
    descend(kind([log], lr=3e-3), (log.exp() * excess for excess in excesses))
    return (log.exp() / 0.25).log().abs().exp().item()


def diffusion(kind):
    model, sheet = mlp(16), smooth(16)

    def loss(rows):
        noise = torch.randn(rows, 16)
        return F.mse_loss(model(sheet(torch.randn(rows, 16)) + noise / 2), noise)

    descend(kind(model.parameters(), lr=1e-3), (loss(64) for _ in range(200)))
    return loss(4096).item()


def sine_network(kind):
    layers = nn.Linear(1, 32), nn.Linear(32, 32), nn.Linear(32, 1)
    nn.init.uniform_(layers[1].weight, -0.014, 0.014)

    def loss(x):
        hidden = (30 * layers[1]((30 * layers[0](x)).sin())).sin()
        return F.mse_loss(layers[2](hidden), (20 * x * x).sin())

    opt = kind(nn.ModuleList(layers).parameters(), lr=1e-4)
    descend(opt, (loss(2 * torch.rand(64, 1) - 1) for _ in range(200)))
    return loss(torch.linspace(-1, 1, 1000)[:, None]).item()


def short_run(kind):
    model = mlp()
    return train(model, kind(model.parameters(), lr=1e-3), 30)


def low_rate(kind):
    model = mlp()
    return train(model, kind(model.parameters(), lr=1e-4), 400)


def rates_in_units(kind):
    t, amplitude, decay = torch.linspace(0, 1e4, 100), torch.tensor(1e3), torch.tensor(1e-4)
    y = 1500 * (-3e-4 * t).exp() + 5 * torch.randn(100)
    groups = [{"params": amplitude.requires_grad_(), "lr": 10}, {"params": decay.requires_grad_()}]
    losses = (F.mse_loss(amplitude * (-decay * t).exp(), y) for _ in range(300))
    descend(kind(groups, lr=1e-5, weight_decay=0), losses)
    return F.mse_loss(amplitude * (-decay * t).exp(), y).item()


def columns_in_raw_units(kind):
    model, units = mlp(), torch.logspace(-2, 2, 16)
    model[0].register_forward_pre_hook(lambda _, x: x[0] * units)
    return train(model, kind(model.parameters(), lr=3e-3), 300)


SCRIPTS = gan, moving_target, policy_gradient, temperature, diffusion, sine_network, short_run


@pytest.mark.cpu("the draws are the CPU's")
@pytest.mark.parametrize("script", [*SCRIPTS, low_rate, rates_in_units, columns_in_raw_units])
def test_a_script_ends_no_more_than_15_percent_worse(script):
    def cost(kind):
        torch.manual_seed(0)
        return script(kind)

    assert cost(SPIRALW) < 1.15 * cost(torch.optim.AdamW)


def test_a_fine_tune_learns_as_much_and_forgets_about_as_little():
    train(pretrained := mlp(), torch.optim.AdamW(pretrained.parameters(), 1e-2), 300)
    other, old, new = 1 + draw(0, 1024, 16), smooth(), smooth(seed=1)

    def outcome(kind):
        model = copy.deepcopy(pretrained)
        loss = train(model, kind(model.parameters(), lr=1e-4), 200, lambda x: old(x) + new(x) / 2)
        return loss, (model[:-1](other) - pretrained[:-1](other)).norm()

    (loss, change), (adamws_loss, adamws_change) = outcome(SPIRALW), outcome(torch.optim.AdamW)
    assert loss < adamws_loss and change < 1.5 * adamws_change
