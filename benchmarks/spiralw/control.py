"""Reinforcement learning as it is usually written, with the usual rates.

Each script takes the class of its optimizers, and returns a cost: the lower, the better.
"""

import copy
import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.distributions import Categorical, Normal

from ..network_tasks import mlp

Kind = type[torch.optim.Optimizer]


class CartPole:
    """Many copies of Barto, Sutton and Anderson's pole. Each starts anew when it falls."""

    LONGEST = 200

    def __init__(self, copies: int) -> None:
        self.state, self.age = torch.rand(copies, 4) / 10 - 0.05, torch.zeros(copies)

    def step(self, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The next state, whether the pole fell, and whether the episode has ended."""
        _, speed, angle, spin = self.state.unbind(1)
        push = (20 * actions - 10 + 0.05 * spin**2 * angle.sin()) / 1.1
        turn = (9.8 * angle.sin() - angle.cos() * push) / (2 / 3 - angle.cos() ** 2 / 22)
        rates = speed, push - turn * angle.cos() / 22, spin, turn
        after = self.state + 0.02 * torch.stack(rates, 1)
        fell = (after[:, 0].abs() > 2.4) | (after[:, 2].abs() > 0.21)
        ended = fell | (self.age >= self.LONGEST - 1)
        self.state = torch.where(ended[:, None], torch.rand_like(after) / 10 - 0.05, after)
        self.age = (self.age + 1) * ~ended
        return after, fell, ended


@torch.no_grad()
def balanced(policy: nn.Module) -> float:
    """The mean share of the longest episode for which the greedy policy keeps the pole up."""
    poles, up, total = CartPole(32), torch.ones(32), 0.0
    for _ in range(CartPole.LONGEST):
        total += up.mean().item()
        up *= ~poles.step(policy(poles.state).argmax(1))[1]
    return total / CartPole.LONGEST


def dqn(kind: Kind, steps: int = 5000) -> float:
    """The longest return over the mean one, in the second half of the run."""
    q, poles, shares = mlp(4, 120, 84, 2), CartPole(10), []
    target, opt = copy.deepcopy(q), kind(q.parameters(), lr=2.5e-4)
    memory = torch.zeros(1000, 10, 10)
    for step in range(steps + 100):
        with torch.no_grad():
            state, explores = poles.state, torch.rand(10) < max(0.05, 1 - 2 * step / steps)
            action = torch.where(explores, torch.randint(2, (10,)), q(state).argmax(1))
            after, fell, _ = poles.step(action)
            memory[step % 1000] = torch.cat([state, after, action[:, None], fell[:, None]], 1)
            batch = memory.flatten(0, 1)[torch.randint(10 * min(step + 1, 1000), (128,))]
            state, after, action, fell = batch.split([4, 4, 1, 1], 1)
            goal = 1 + 0.99 * (1 - fell) * target(after).amax(1, keepdim=True)
        if step >= 100:
            opt.zero_grad()
            F.mse_loss(q(state).gather(1, action.long()), goal).backward()
            opt.step()
        if not step % 50:
            target.load_state_dict(q.state_dict())
        if step > steps / 2 and not step % (steps // 20):
            shares.append(balanced(q))
    return len(shares) / sum(shares)


def ppo(kind: Kind, rounds: int = 60) -> float:
    """The steps that the poles have stayed up at most, over those that they have in training."""

    def network(outputs: int) -> nn.Module:
        hidden = nn.Linear(4, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh()
        return nn.Sequential(*hidden, nn.Linear(64, outputs))

    actor, critic, poles, episodes = network(2), network(1), CartPole(16), 0
    parameters = [*actor.parameters(), *critic.parameters()]
    opt = kind(parameters, lr=2.5e-4, eps=1e-5, weight_decay=0)
    for index in range(rounds):
        opt.param_groups[0]["lr"] = 2.5e-4 * (1 - index / rounds)
        with torch.no_grad():
            seen = []
            for _ in range(32):
                state, policy = poles.state, Categorical(logits=actor(poles.state))
                action = policy.sample()
                seen.append((state, action, policy.log_prob(action), *poles.step(action)))
            states, actions, old, after, fell, ended = map(torch.stack, zip(*seen, strict=True))
            values = critic(states)[..., 0]
            gains = 1 + 0.99 * ~fell * critic(after)[..., 0] - values
            for t in reversed(range(31)):
                gains[t] += 0.94 * ~ended[t] * gains[t + 1]
            data = [x.flatten(0, 1) for x in (states, actions, old, gains, gains + values)]
            episodes += int(ended.sum())
        for rows in (rows for _ in range(4) for rows in torch.randperm(512).split(128)):
            state, action, before, gain, goal = (x[rows] for x in data)
            policy, gain = Categorical(logits=actor(state)), (gain - gain.mean()) / gain.std()
            ratio = (policy.log_prob(action) - before).exp()
            loss = -torch.minimum(ratio * gain, ratio.clamp(0.8, 1.2) * gain).mean()
            loss += F.mse_loss(critic(state)[:, 0], goal) / 4 - 0.01 * policy.entropy().mean()
            opt.zero_grad()
            loss.backward()
            nn.utils.clip_grad_norm_(parameters, 0.5)
            opt.step()
    return CartPole.LONGEST * episodes / (512 * rounds)


def swing(state: Tensor, torque: Tensor) -> tuple[Tensor, Tensor]:
    """A pendulum's next angle and speed, and the cost of this step. Upright is at 0."""
    angle, speed, torque = state[:, :1], state[:, 1:], 2 * torque
    cost = ((angle + math.pi) % math.tau - math.pi) ** 2 + speed**2 / 10 + torque**2 / 1000
    speed = (speed + 0.75 * angle.sin() + 0.15 * torque).clamp(-8, 8)
    return torch.cat([angle + speed / 20, speed], 1), cost


def sac(kind: Kind, steps: int = 3000) -> float:
    """The mean cost of a step of the pendulums in training. The temperature is learnt."""

    def observed(state: Tensor) -> Tensor:
        return torch.cat([state[:, :1].cos(), state[:, :1].sin(), state[:, 1:]], 1)

    def act(state: Tensor) -> tuple[Tensor, Tensor]:
        mean, spread = actor(observed(state)).split(1, 1)
        policy = Normal(mean, spread.clamp(-5, 2).exp(), validate_args=False)
        action = (drawn := policy.rsample()).tanh()
        return action, policy.log_prob(drawn) - (1.000001 - action**2).log()

    def values(networks: nn.Module, state: Tensor, action: Tensor) -> Tensor:
        return torch.stack([q(torch.cat([observed(state), action], 1)) for q in networks])

    def descend(opt: torch.optim.Optimizer, loss: Tensor) -> None:
        opt.zero_grad()
        loss.backward()
        opt.step()

    actor, critics = mlp(3, 64, 64, 2), nn.ModuleList(mlp(4, 64, 64, 1) for _ in range(2))
    targets, log_temperature = copy.deepcopy(critics), torch.zeros(1, requires_grad=True)
    parts = critics.parameters(), actor.parameters(), [log_temperature]
    opts, memory = [kind(part, lr=1e-3) for part in parts], torch.zeros(steps, 8, 6)
    for step in range(steps):
        if not step % 200:
            now = (2 * torch.rand(8, 2) - 1) * torch.tensor([math.pi, 1])
        with torch.no_grad():
            action = act(now)[0]
            after, cost = swing(now, action)
            memory[step], now = torch.cat([now, after, action, cost], 1), after
            batch = memory.flatten(0, 1)[torch.randint(8 * (step + 1), (128,))]
            state, after, action, cost = batch.split([2, 2, 1, 1], 1)
            temperature, (later, surprise) = log_temperature.exp(), act(after)
            goal = 0.99 * (values(targets, after, later).amin(0) - temperature * surprise) - cost
        descend(opts[0], (values(critics, state, action) - goal).square().mean())
        action, surprise = act(state)
        descend(opts[1], (temperature * surprise - values(critics, state, action).amin(0)).mean())
        descend(opts[2], -log_temperature.exp() * (surprise.detach().mean() - 1))
        with torch.no_grad():
            torch._foreach_lerp_([*targets.parameters()], [*critics.parameters()], 0.01)
    return memory[..., 5].mean().item()
