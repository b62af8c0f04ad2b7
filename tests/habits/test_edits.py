"""What a loop does around `step` is obeyed, or it is told."""

import copy
import itertools

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.checkpoint import checkpoint

from torch_spiral import SPIRAL
from torch_spiral.compat import LBFGS

from ..problems import Fit, assert_identical, backward_closure, flat
from ..sweep.networks import Net, tuned_adam
from .ways import WAYS, fit, regression, torch_lbfgs


def nothing():
    pass


def loop(opt, loss, epochs, before=nothing, after=nothing, batches=iter):
    for _ in range(epochs):
        for batch in batches(opt.batches()):
            opt.zero_grad()
            (value := loss(batch)).backward()
            before()
            opt.step(loss=value)
            after()


def test_a_mask_holds_for_as_long_as_a_network_trains():
    net = Net(batch_size=128)
    weight, opt = net.model[0].weight, net.optimizer()
    mask = torch.rand_like(weight) < 0.5
    loop(opt, net.loss, 40, after=lambda: weight.data.mul_(mask))
    assert opt.last.passes == 40 and not weight[~mask].any()
    masking = {"after_step": lambda other: other.model[0].weight.data.mul_(mask)}
    assert net.objective() < 1.1 * tuned_adam(lambda: Net(batch_size=128), 40, [3e-2], **masking)


def test_a_mask_in_full_passes_is_told_to_be_a_constraint():
    problem = Fit()
    weight = problem.model.weight
    with pytest.warns(UserWarning, match=r"prox\.Box") as caught:
        loop(problem.optimizer(), problem.loss, 5, after=lambda: weight.data[:, :2].zero_())
    assert len(caught) == 1


def test_a_mask_after_each_closure_holds_and_is_told():
    problem = Fit()
    opt, weight = problem.optimizer(), problem.model.weight
    with pytest.warns(UserWarning, match=r"prox\.Box") as caught:
        for _ in range(6):
            opt.step(problem.loss)
            weight.data[:, :2] = 0
    assert len(caught) == 1


@pytest.mark.parametrize(
    "other", [lambda loss, w: loss / 4, lambda loss, w: loss + w.square().sum()]
)
def test_a_backward_pass_of_another_value_is_told(other):
    problem = Fit()
    opt = problem.optimizer()
    with pytest.warns(UserWarning, match="another value"):
        for batch in opt.batches():
            other(loss := problem.loss(batch), problem.model.weight).backward()
            opt.step(loss=loss)


@pytest.mark.parametrize("hold", [False, True])
@pytest.mark.parametrize("kind", [Fit, Net])
def test_weights_that_are_restored_before_a_break_stay(kind, hold):
    problem = kind()
    opt, best = problem.optimizer(), copy.deepcopy(problem.model.state_dict())
    loop(opt, problem.loss, 2)
    held = opt.batches() if hold else None
    for batch in held or opt.batches():
        (value := problem.loss(batch)).backward()
        opt.step(loss=value)
        problem.model.load_state_dict(best)
        break
    del held
    assert_identical(problem.model.state_dict(), best)


def test_an_l1_term_in_the_gradient_makes_a_network_sparse():
    def run(strength):
        net = Net(batch_size=128)
        weight, opt = net.model[0].weight, net.optimizer()
        loop(opt, net.loss, 40, before=lambda: weight.grad.data.add_(strength * weight.data.sign()))
        return weight.abs().sum().item(), opt.last.passes

    (size, passes), (free, _) = run(3e-3), run(0)
    assert passes == 40 and size < free / 3


@pytest.mark.parametrize("way", ["loop", "plain", "drop-in"])
def test_an_l1_term_in_the_gradient_of_full_passes_is_told(way):
    w = torch.zeros((), dtype=torch.float64, requires_grad=True)

    def closure():
        opt.zero_grad()
        (value := (w - 1) ** 2 / 2).backward()
        w.grad.data.add_(0.3 * w.data.sign())
        return value

    opt = LBFGS([w]) if way == "drop-in" else SPIRAL([w], [0] if way == "loop" else None)
    with pytest.warns(UserWarning, match=r"prox\.L1") as caught:
        for _ in range(10):
            for _ in opt.batches() if way == "loop" else ():
                opt.step(loss=closure())
            if way != "loop":
                opt.step(closure)
    assert len(caught) == 1


CLIPS = [
    lambda parameters: nn.utils.clip_grad_norm_(parameters, 0.05),
    lambda parameters: nn.utils.clip_grad_value_(parameters, 0.01),
    lambda parameters: [p.grad.data.clamp_(-0.01, 0.01) for p in parameters],
]


@pytest.mark.parametrize("clip", CLIPS)
@pytest.mark.parametrize("way", ["loop", "plain", "drop-in"])
def test_clipping_is_harmless_in_full_passes(way, clip):
    problem = Fit()
    parameters = list(problem.model.parameters())

    def closure():
        value = backward_closure(problem.loss, (problem.X, problem.y))()
        clip(parameters)
        return value

    if way == "loop":
        loop(problem.optimizer(), problem.loss, 25, before=lambda: clip(parameters))
    elif way == "plain":
        assert problem.optimizer(way).solve(closure, progress=False).status == "converged"
    else:
        LBFGS(problem.groups(), max_iter=50).step(closure)
    problem.assert_solved(1e-5)


@pytest.mark.parametrize("style", ["sum", "parts", "scaler"])
def test_a_gradient_that_is_scaled_to_match_the_loss_is_taken_as_it_is(style):
    problem = Fit()

    def closure():
        losses = problem.losses((problem.X, problem.y))
        factor = 2.0**16 if style == "scaler" else 70
        for part in losses.split(10) if style == "parts" else [losses]:
            (part.sum() * factor / 70).backward(retain_graph=True)
        for p in problem.model.parameters():
            p.grad /= factor
        return losses.mean()

    problem.optimizer("plain").solve(closure, progress=False)
    problem.assert_solved()


def test_a_masked_gradient_freezes_its_entries():
    (X, y), model = regression(), nn.Linear(3, 1, bias=False).double()
    first = model.weight[0, 0].item()
    opt = SPIRAL(model.parameters(), list(zip(X.split(16), y.split(16), strict=True)))
    loop(opt, lambda b: F.mse_loss(model(b[0]), b[1]), 15, model_grad_mask(model))
    expected = np.linalg.lstsq(X[:, 1:].cpu(), (y[:, 0] - first * X[:, 0]).cpu(), rcond=None)[0]
    np.testing.assert_allclose(flat(model), [first, *expected], atol=1e-6)


def model_grad_mask(model):
    return lambda: model.weight.grad[:, 0].zero_()


class Standardising(nn.Linear):
    """It sets its own weights from its first batch, as ActNorm does."""

    ready = False

    def forward(self, x):
        if not self.ready:
            self.bias.data.fill_(100.0)
            self.ready = True
        return super().forward(x)


@pytest.mark.parametrize("way", WAYS)
def test_weights_that_a_module_sets_up_itself_are_the_start(way):
    (X, y), model = regression(), Standardising(3, 1).double()
    # Of the two wells the module has chosen that at 100.
    fit(way, model.parameters(), lambda b: wells(model(b[0]), b[1]), (X, y), 16)
    assert model.bias.item() == pytest.approx(100, abs=0.1)


def wells(outputs, y):
    return torch.minimum((outputs - y).square(), (outputs - y - 100).square()).mean()


@pytest.mark.parametrize("way", ["loop", "closure"])
def test_an_embeddings_max_norm_holds_in_sweeps(way):
    net = Net(batch_size=16)
    table = nn.Embedding(512, 32, max_norm=0.5)
    opt = SPIRAL([*net.model[-1].parameters(), table.weight], net.loader)
    net.train(opt, way, 8, lambda batch: F.cross_entropy(net.model[-1](table(batch[2])), batch[1]))
    # The rows start at a norm of 5.6, and as with Adam they grow again between their turns.
    assert opt.last.loss < 0.5 and table.weight.norm(dim=1).median() < 2


@pytest.mark.filterwarnings("ignore::torch_spiral.ConvergenceWarning")
@pytest.mark.parametrize("way", ["loop", "closure", "plain"])
def test_a_clamp_within_the_loss_is_told_in_full_passes(way):
    rows, model = regression(), nn.Linear(3, 1).double()

    def loss(batch):
        model.weight.data.clamp_(-1, 1)
        return F.mse_loss(model(batch[0]), batch[1])

    with pytest.warns(UserWarning, match=r"edits the weights itself.*prox\.Box"):
        fit(way, model.parameters(), loss, rows, 16, iterations=10)
    assert model.weight.abs().max() <= 1


CUTS = {
    "zip": lambda batches: (batch for _, batch in zip(range(5), batches, strict=False)),
    "islice": lambda batches: itertools.islice(batches, 3),
}


@pytest.mark.parametrize("cut", [*CUTS, "break"])
def test_a_loop_that_never_finishes_an_iteration_is_told(cut):
    problem = Fit()
    opt = problem.optimizer()
    with pytest.warns(UserWarning, match="have not moved") as caught:
        if cut in CUTS:
            loop(opt, problem.loss, 3, batches=CUTS[cut])
        for step, batch in enumerate(opt.batches() if cut == "break" else ()):
            if step == 3:
                break
            opt.step(loss=backward_closure(problem.loss, batch)())
    assert len(caught) == 1


def test_a_network_trains_under_a_zip_with_a_range():
    net = Net()
    opt = net.optimizer()
    for _ in range(30):
        for _, batch in zip(range(len(net.loader)), opt.batches(), strict=False):
            opt.step(loss=backward_closure(net.loss, batch)())
    assert net.objective() < tuned_adam(Net, 30, [1e-2]) * 1.1


@pytest.mark.parametrize("kind", [Fit, Net])
def test_a_batch_may_be_skipped(kind):
    problem, clean = kind(), kind()
    opt = SPIRAL(problem.model.parameters(), [*problem.loader, None], weight_decay=1e-4)
    for _ in range(15):
        for batch in opt.batches():
            if batch is not None:
                opt.step(loss=backward_closure(problem.loss, batch)())
    everything = problem.everything if kind is Net else (problem.X, problem.y)
    least = 0.03 if kind is Net else torch_lbfgs(clean.model.parameters(), clean.loss, everything)
    assert problem.loss(everything) < 1.001 * least


def test_a_trial_whose_loss_the_loop_skips_as_nan_is_rejected():
    w = torch.full((), 100.0, dtype=torch.float64, requires_grad=True)
    opt = SPIRAL([w], [torch.ones(2), torch.zeros(2)], lr=1e3)
    for _ in range(40):
        for logarithmic, _ in opt.batches():
            if (value := -10 * w.log() if logarithmic else w + 0).isfinite():
                value.backward()
                opt.step(loss=value)
    assert w.item() == pytest.approx(10)


@pytest.mark.parametrize("way", WAYS)
def test_layers_under_reentrant_checkpointing_train(way):
    rows, model = regression(), nn.Sequential(nn.Linear(3, 1), nn.Linear(1, 1)).double()
    twin, teacher = copy.deepcopy(model), torch.ones((), dtype=torch.float64, requires_grad=True)

    def loss(batch):
        hidden = checkpoint(model[0], batch[0].clone().requires_grad_(), use_reentrant=True)
        return F.mse_loss(teacher * model[1](hidden), batch[1])

    opt = fit(way, model.parameters(), loss, rows, 16)
    least = torch_lbfgs(twin.parameters(), lambda b: F.mse_loss(twin(b[0]), b[1]), rows)
    assert opt.last.loss == pytest.approx(least, rel=1e-5)
    assert teacher.grad is None or way not in ("closure", "solve")


def test_layers_under_reentrant_checkpointing_train_in_sweeps():
    net, plain = Net(), Net()

    def loss(batch):
        hidden = checkpoint(net.model[:2], batch[0].clone().requires_grad_(), use_reentrant=True)
        return F.cross_entropy(net.model[2](hidden), batch[1])

    net.train(net.optimizer(), "closure", 3, loss), plain.train(plain.optimizer(), "closure", 3)
    assert torch.equal(net.weights(), plain.weights())


@pytest.mark.parametrize("style", ["assign", "copy", "zero", "flat buffer"])
@pytest.mark.parametrize("mixed", [False, True])
def test_the_drop_in_reads_a_gradient_that_is_set_by_hand(style, mixed):
    def run(kind):
        x, other = torch.zeros(3).double(), torch.zeros(1).double().requires_grad_(mixed)
        scales, buffer = x.new_tensor([1, 5, 20]), torch.zeros(4).double()
        x.grad = None if style == "assign" else buffer[:3]
        opt = kind([x, other][: 1 + mixed], max_iter=5, line_search_fn="strong_wolfe")

        def closure():
            gradient = 2 * scales * (x - 1)
            if style == "assign":
                x.grad = gradient
            elif style == "copy":
                x.grad.data.copy_(gradient)
            elif style == "zero":
                x.grad.zero_().add_(gradient)
            else:
                buffer[:3] = gradient
            other.grad, value = None, (other - 2).square().sum() * mixed
            if mixed:
                value.backward()
            return value + (scales * (x - 1).square()).sum()

        for _ in range(6):
            opt.step(closure)
        return torch.cat([x, other.detach()])

    np.testing.assert_allclose(run(LBFGS), run(torch.optim.LBFGS), atol=1e-4)
