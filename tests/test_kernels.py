import numpy as np
import pytest
import torch

from torch_spiral import SPIRAL, AdaSPIRAL, LinearModel, directions, kernels, prox
from torch_spiral._core.geometry import geometry_of
from torch_spiral._replay.layout import Layout

from .problems import PAPER, Fit
from .prox.test_regularizers import CASES, rivals, total

DIAGONAL = np.geomspace(0.2, 9, 6).reshape(2, 3)
KERNELS = {
    "quartic": (kernels.Quartic(0.7, 1.3), 0.7, 1.3),
    "diagonal": (kernels.Diagonal(DIAGONAL), 0.0, DIAGONAL),
    "sum": (
        kernels.Quartic().mix([kernels.Quartic(), kernels.Diagonal(DIAGONAL)], [0.5, 1.0]),
        0.5,
        DIAGONAL + 0.5,
    ),
}
REFUSED = {"quartic": (prox.Lp, prox.MCP, prox.SCAD), "diagonal": (prox.Rank,)}
REFUSED["sum"] = (*REFUSED["quartic"], prox.Rank, prox.L0, prox.TopK, prox.TopGroups)


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize(("rule", "definition"), CASES, ids=[repr(rule) for rule, _ in CASES])
def test_the_bregman_prox_is_exact_or_refused_by_name(name, rule, definition):
    kernel, quartic, quadratic = KERNELS[name]
    w = torch.zeros(2, 3, dtype=torch.float64, requires_grad=True)
    if isinstance(rule, REFUSED[name]):
        with pytest.raises(ValueError, match=f"{type(rule).__name__}.* has no exact prox"):
            SPIRAL([w], regularizer=rule, kernel=kernel)
        return
    groups = SPIRAL([w], regularizer=rule, kernel=kernel).param_groups
    rng = np.random.default_rng(0)
    for step in (0.1, 1.0, 4.0):
        x, tilt = rng.standard_normal((2, 2, 3))
        found = geometry_of(kernel).descend(
            torch.tensor(x).flatten(),
            torch.tensor(tilt).flatten(),
            step,
            Layout(groups).penalty(groups),
        )
        found = found.view(2, 3).numpy(force=True)
        s = (quartic * total(x**2) + quadratic) * x - step * tilt
        toward = s * abs(found).max() / abs(s).max()
        points = np.concatenate(
            [found[None], rivals(found, toward, rng), rivals(found, 1.3 * toward, rng)]
        )
        costs = (
            step * definition(points)
            + quartic / 4 * total(points**2) ** 2
            + total(quadratic * points**2 / 2 - s * points)
        )
        assert costs[0] <= costs.min() + 1e-10


@pytest.mark.parametrize("name", KERNELS)
def test_distance_and_gradient_follow_the_definition(name):
    kernel, quartic, quadratic = KERNELS[name]

    def h(x):
        return (
            quartic / 4 * (x @ x) ** 2
            + (torch.as_tensor(quadratic, dtype=x.dtype).flatten() * x * x).sum() / 2
        )

    x, y = torch.randn(2, 6, dtype=torch.float64)
    gradient = torch.func.grad(h)(x)
    np.testing.assert_allclose(kernel.gradient(x), gradient)
    assert kernel.distance(y, x) == pytest.approx((h(y) - h(x) - gradient @ (y - x)).item())
    near = x + 1e-9 * y  # where the definition has cancelled to nothing
    expected = (near - x) @ torch.autograd.functional.hessian(h, x) @ (near - x) / 2
    assert kernel.distance(near, x) == pytest.approx(expected.item(), rel=1e-6, abs=0)


class Stretched(kernels.Kernel):
    """A user's kernel, `‖x‖²`."""

    def gradient(self, x):
        return 2 * x

    def distance(self, y, x):
        return (y - x).square().sum().item()

    def prox(self, s, step, euclidean):
        return euclidean(s / 2, step / 2)


@pytest.mark.parametrize(
    "kernel",
    [Stretched(), kernels.Quartic(), kernels.Diagonal(torch.linspace(1, 3, 11))],
    ids=lambda k: type(k).__name__,
)
@pytest.mark.parametrize(
    "options", [{}, PAPER, {"lipschitz": 20.0, **PAPER}], ids=["default", "adaptive", "fixed"]
)
def test_every_kernel_leads_to_the_same_solution(kernel, options):
    fit = Fit()
    assert (
        fit.optimizer(kernel=kernel, **options)
        .solve(fit.loss, max_passes=175 if options else 18, progress=False)
        .status
        == "converged"
    )
    fit.assert_solved()


def test_kernels_that_do_not_fit_are_refused():
    fit = Fit()
    with pytest.raises(TypeError, match="mix"):
        fit.optimizer(kernel=[Stretched()] * 5)
    with pytest.raises(ValueError, match="2 kernels for 5 blocks"):
        fit.optimizer(kernel=[kernels.Quartic()] * 2)
    with pytest.raises(ValueError, match="3 weights"):
        fit.optimizer(kernel=kernels.Diagonal(torch.ones(3)))
    with pytest.raises(ValueError, match="positive"):
        kernels.Diagonal(torch.zeros(3))


@pytest.mark.parametrize(
    ("kind", "kernel"),
    [(SPIRAL, kernels.Quartic()), (AdaSPIRAL, kernels.Quartic()), (AdaSPIRAL, None)],
)
def test_phase_retrieval_recovers_a_signal(kind, kernel):
    A, signal = torch.randn(120, 10, dtype=torch.float64) / 3, torch.randn(10, dtype=torch.float64)
    z = (signal + 0.4 * torch.randn(10)).requires_grad_()
    problem = LinearModel(A, (A @ signal) ** 2, z, loss="phase_retrieval")
    lipschitz = problem.lipschitz / (50 if kind is AdaSPIRAL else 1)
    opt = kind(
        [z],
        problem,
        kernel=kernel,
        lipschitz=lipschitz,
        direction=directions.LBFGS(),
        sweep="shuffled",
    )
    assert opt.solve(progress=False).status == "converged"
    np.testing.assert_allclose(z.detach(), signal, atol=1e-6)
