"""The status "converged" means solved, whatever the units; any other status names its cause."""

import warnings

import numpy as np
import pytest
import scipy.optimize
import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits

from torch_spiral import SPIRAL, ConvergenceWarning, LinearModel, prox

from ..problems import PAPER, Fit, minimise
from ..raw_data import OwnL1, Regression, draw

dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
ways = pytest.mark.parametrize("linear", [False, True], ids=["closure", "linear"])
starts = pytest.mark.parametrize("random", [False, True], ids=["zero", "random"])


def regress(X, y, dtype, *, linear, random=False, loss="squared", **options):
    """The weights with the intercept last, and the result."""
    X, y = (torch.tensor(np.asarray(part, float), dtype=dtype) for part in (X, y))
    X = X.view(len(y), -1)
    model = torch.nn.Linear(X.shape[1], 1, dtype=dtype).requires_grad_()
    for p in model.parameters():
        p.detach().mul_(random)
    function = F.mse_loss if loss == "squared" else F.binary_cross_entropy_with_logits
    data = LinearModel(X, y, *model.parameters(), loss=loss) if linear else [(X, y)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        result = SPIRAL(model.parameters(), data, **options).solve(
            None if linear else lambda b: function(model(b[0])[:, 0], b[1]), progress=False
        )
    return np.append(model.weight.detach().double(), model.bias.item()), result


CARS = np.array([[2010, 150000], [2012, 60000], [2016, 90000], [2020, 20000]])
TICKS = np.arange(12)
WIGGLE = 0.1 * np.array([1, -1, -1, 1] * 3)  # orthogonal to a line
LINES = {
    "years": ([2019, 2020, 2021], [1, 2, 3], [1]),
    "twenty thousand": ([19999, 20000, 20001], [1, 2, 3], [1]),
    "cars": (CARS, 1000 * (CARS[:, 0] - 2000) - 0.05 * CARS[:, 1], [1000, -0.05]),
    "days": (1.7e9 + 86400 * TICKS, TICKS + WIGGLE, [1 / 86400]),
    "minutes": (1.7e9 + 60 * TICKS, TICKS + WIGGLE, [1 / 60]),
    "seconds": (1.7e9 + 20 * TICKS, TICKS + WIGGLE, [1 / 20]),
    "an offset that the size hides": (1 + TICKS / 2**16, TICKS + WIGGLE, [2**16]),
    "times as targets": (TICKS, 2**20 + 4 * TICKS + 10 * WIGGLE, [4]),
}


@pytest.mark.parametrize("name", LINES)
@dtypes
@ways
@starts
def test_a_line_through_raw_data(name, dtype, linear, random):
    X, y, slopes = LINES[name]
    found, result = regress(X, y, dtype, linear=linear, random=random)
    if dtype == torch.float32 and name in ("minutes", "seconds"):  # it rounds them to 128 seconds
        assert result.status == "stalled"
        assert "Centre and scale" in result.message and "float64" in result.message
    else:
        assert result.status == "converged"
        np.testing.assert_allclose(
            found[:-1], slopes, rtol=2e-3 if dtype == torch.float32 else 1e-6
        )


@pytest.mark.parametrize(("dtype", "factor"), [(torch.float32, 1e6), (torch.float64, 1e9)])
@pytest.mark.parametrize("power", [-1, 1])
@ways
@starts
def test_one_column_in_other_units(dtype, factor, power, linear, random):
    rng = np.random.default_rng(0)
    X, units = rng.standard_normal((200, 5)), np.array([1, 1, factor**power, 1, 1, 1])
    y = X @ [1, -2, 3, 1, 2] + 1 + 0.1 * rng.standard_normal(200)
    found, result = regress(X * units[:5], y, dtype, linear=linear, random=random)
    assert result.status == "converged"
    expected = np.linalg.lstsq(np.c_[X, np.ones(200)], y, rcond=None)[0]
    np.testing.assert_allclose(found * units, expected, rtol=1e-3 if factor == 1e6 else 1e-6)


@ways
def test_many_raw_columns(linear):
    rng = np.random.default_rng(0)
    Z = rng.standard_normal((900, 120))
    X = (Z + 10 ** rng.uniform(-3, 4, 120)) * 10 ** rng.uniform(-3, 3, 120)
    y = Z.sum(1) + rng.standard_normal(900)
    problem = Regression(torch.tensor(X), torch.tensor(y), "squared")
    found, result = problem.fit(linear=linear)
    assert result.status == "converged"
    np.testing.assert_allclose(found, problem.optimum(), atol=1e-5)


@ways
@pytest.mark.parametrize("kind", [prox.L1, OwnL1])
def test_a_path_on_raw_data(linear, kind):
    rng = np.random.default_rng(0)
    Z = rng.standard_normal((100, 4))
    X = torch.tensor(Z * [5, 3e4, 1e6, 0.1] + [2015, 2e5, 1.7e9, 0])
    y = torch.tensor(Z @ [1, -1, 0.5, 0.3] + 0.3 * rng.standard_normal(100))
    model, strengths = torch.nn.Linear(4, 1).double(), [1e7, 1e5, 10, 0.1, 1e-3]
    groups = [{"params": [model.weight], "regularizer": kind(1)}, {"params": [model.bias]}]
    opt = SPIRAL(groups, LinearModel(X, y, *model.parameters(), loss="squared") if linear else [X])
    path = opt.path(
        map(kind, strengths), None if linear else lambda x: (model(x)[:, 0] - y).square() / 2
    )
    for strength, result in zip(strengths, path, strict=True):
        problem = Regression(X, y, "squared", terms={"l1": strength})
        found = problem.standardised(model.weight[0].numpy(force=True), model.bias.item())
        assert result.status == "converged"
        np.testing.assert_allclose(found, problem.optimum(), atol=1e-5)


@pytest.mark.parametrize("name", ["years", "cars", "days"])
def test_paper_mode_takes_no_newton_step_but_tells_the_truth(name):
    X, y, slopes = LINES[name]
    _, result = regress(X, y, torch.float64, linear=False, **PAPER)
    assert result.status == "stalled" and "Centre and scale" in result.message
    X = np.reshape(X, (len(y), -1))
    found, result = regress((X - X.mean(0)) / X.std(0), y, torch.float64, linear=False, **PAPER)
    assert result.status == "converged"  # so the remedy works
    np.testing.assert_allclose(found[:-1] / X.std(0), slopes, rtol=1e-4)


# NIST's Misra1a (Misra, 1978), and Meyer's thermistor problem.
PRESSURE = [77.6, 114.9, 141.1, 190.8, 239.9, 289, 332.8]
PRESSURE += [378.4, 434.8, 477.3, 536.8, 593.1, 689.1, 760]
VOLUME = [10.07, 14.73, 17.94, 23.93, 29.61, 35.18, 40.02]
VOLUME += [44.82, 50.76, 55.05, 61.01, 66.4, 75.47, 81.78]
OHMS = [34780, 28610, 23650, 19630, 16370, 13720, 11540]
OHMS += [9744, 8261, 7030, 6005, 5147, 4427, 3820, 3307, 2872]


@pytest.mark.parametrize("units", [[1, 1], [1e-6, 1e3], [1e5, 1e-6], [1e-4, 1e-4]], ids=str)
@pytest.mark.parametrize("start", [[500, 1e-4], [250, 5e-4]], ids=["first", "second"])
def test_a_curve_fit_in_any_units(units, start):
    units, x, y = (torch.tensor(part, dtype=torch.float64) for part in (units, PRESSURE, VOLUME))

    def loss(w):
        height, rate = w * units
        return (height * (1 - (-rate * x).exp()) - y).square().sum()

    w, result = minimise(loss, torch.tensor(start) / units)
    assert result.status == "converged"
    np.testing.assert_allclose(w * units, [238.94212918, 5.5015643181e-4], rtol=1e-6)


def test_narrow_curved_valleys_are_followed_to_the_end():
    t, y = 50 + 5 * torch.arange(16.0).double(), torch.tensor(OHMS).double()
    for function, start, least in (
        (
            lambda x: (x[0] * (x[1] / (t + x[2])).exp() - y).square().sum(),
            [0.02, 4000, 250],
            87.9458,
        ),
        (lambda x: x[0] + 1e6 * (x @ x - 1) ** 2, [1.1, 0.1], -1),
    ):
        result = minimise(function, start)[1]
        assert result.status == "converged" and result.objective == pytest.approx(least, rel=1e-6)


@pytest.mark.parametrize("height", [1e4, 3e5, 5e5])
@pytest.mark.filterwarnings("ignore::torch_spiral.ConvergenceWarning")
def test_the_floor_of_a_valley_that_is_all_but_level_is_no_minimum(height):
    """With a huge height and a tiny rate, the exponential is the best straight line."""
    t = torch.linspace(0, 1, 30, dtype=torch.float64)
    y = 1 + 2 * (-3 * t).exp()
    slope, intercept = np.polyfit(t, y, 1)
    w, result = minimise(
        lambda w: (w[0] + w[1] * (w[2] * t).exp() - y).square().sum(),
        [intercept - height, height, slope / height],
        max_passes=1500,
    )
    assert (result.status == "converged") == (w.tolist() == pytest.approx([1, 2, -3]))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.filterwarnings("ignore::torch_spiral.ConvergenceWarning")
def test_a_close_fit_of_a_power_law_in_float32_is_solved_or_told(seed):
    """Its three weights trade off along a curved valley, and the loss has two digits."""
    rng = np.random.default_rng(seed)
    t = rng.uniform(5, 10, 100)
    y = 2000 * (40 + t) ** -1.1 + 3e-3 * rng.standard_normal(100)

    def errors(w, t=t, y=y):
        return w[0] * (w[1] + t) ** w[2] - y

    best = scipy.optimize.least_squares(errors, [2000, 40, -1.1], x_scale="jac").fun
    for dtype in (torch.float32, torch.float64):  # which the message names as the remedy
        data = torch.tensor(np.stack([t, y]), dtype=dtype)
        w, result = minimise(
            lambda w, data=data: errors(w, *data).square().sum(),
            [1200, 35, -1],
            dtype=dtype,
            max_passes=5000,
        )
        if dtype == torch.float32 and result.status == "stalled":
            assert "float64" in result.message
        else:
            assert result.status == "converged"
            assert sum(errors(w.double().cpu().numpy()) ** 2) < 1.001 * sum(best**2)


@pytest.mark.parametrize(("degree", "offset"), [(3, 1), (3, 30), (4, 10), (4, 20)])
@pytest.mark.parametrize("seed", range(2))
def test_a_polynomial_in_float32_is_solved_or_told(degree, offset, seed):
    rng = np.random.default_rng(seed)
    t = rng.uniform(-1, 1, 200)
    X = ((t[:, None] / offset + 1) ** np.arange(1, degree + 1)).astype(np.float32).astype(float)
    y = np.polyval(rng.standard_normal(degree + 1), t) + 0.01 * rng.standard_normal(200)
    found, result = regress(X, y, torch.float32, linear=False)
    if offset > 1 and result.status == "stalled":
        assert "Centre and scale" in result.message and "float64" in result.message
        found, result = regress(X, y, torch.float64, linear=False)  # the remedy must work
    assert result.status == "converged"
    best = np.linalg.lstsq(np.c_[X, np.ones(200)], y, rcond=None)[1][0]
    assert np.sum((X @ found[:-1] + found[-1] - y) ** 2) == pytest.approx(best, rel=1e-3)


def test_a_column_with_an_offset_is_not_pinned_by_the_error_of_the_intercept():
    problem, options = draw(1033, torch.float64)
    x, result = problem.fit(**options)
    assert result.status == "converged"
    assert problem.objective(x) == pytest.approx(problem.objective(problem.optimum()), rel=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_two_columns_that_differ_in_the_eighth_digit_do_not_hide_the_fall_between_them(seed):
    rng = np.random.default_rng(seed)
    X = (Z := rng.standard_normal((200, 6))).copy()
    X[:, 1], y = Z[:, 0] + 1e-8 * Z[:, 1], Z.sum(1) + rng.standard_normal(200)
    found, result = regress(X, y, torch.float64, linear=False)
    best = np.linalg.lstsq(np.c_[Z, np.ones(200)], y, rcond=None)[1][0]  # of the same span
    assert result.status == "converged"
    assert np.sum((X @ found[:-1] + found[-1] - y) ** 2) == pytest.approx(best, rel=1e-5)


def test_a_thorough_check_leaves_the_saddle_that_a_symmetric_start_leads_to():
    _, result = minimise(lambda w: 1 + (1e4 * w[0] - 1) ** 2 + ((w[1] - 1) ** 2 - 1) ** 2, [3, 1])
    assert result.status == "converged" and result.objective == pytest.approx(1)


def test_a_rate_that_has_saturated_is_brought_back():
    x = torch.linspace(1, 10, 10, dtype=torch.float64)
    y = 200 * (1 - (-0.5 * x).exp())
    w, result = minimise(lambda w: (w[0] * (1 - (-w[1] * x).exp()) - y).square().sum(), [1, 900])
    assert result.status == "converged" and w.tolist() == pytest.approx([200, 0.5])


def classes(name):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((200, 5))
    noisy = X[:, 0] + rng.standard_normal(200) > 0
    return {
        "a line": ([-2, -1, 1, 2], [0, 0, 1, 1]),
        "years": ([2018, 2019, 2021, 2022], [0, 0, 1, 1]),
        "a plane": (X, X[:, 0] + X[:, 1] > 0.3),
        "ties on the border": ([1, 2, 3, 3, 3, 4, 5], [0, 0, 0, 1, 1, 1, 1]),
        "a dummy that never errs": (np.c_[X, noisy & (rng.uniform(size=200) < 0.1)], noisy),
    }[name]


@pytest.mark.parametrize(
    "name", ["a line", "years", "a plane", "ties on the border", "a dummy that never errs"]
)
@dtypes
@ways
@starts
def test_separable_classes_have_no_minimiser_unless_regularized(name, dtype, linear, random):
    options = {"linear": linear, "random": random, "loss": "logistic"}
    result = regress(*classes(name), dtype, **options)[1]
    assert result.status == "stalled" and "no minimiser exists" in result.message
    assert regress(*classes(name), dtype, weight_decay=1e-3, **options)[1].status == "converged"


@dtypes
def test_a_gradient_that_has_underflowed_is_no_minimum_but_that_of_a_hinge_is(dtype):
    margins = torch.tensor([1.0, 2.0, 3.5], dtype=dtype)
    with pytest.warns(ConvergenceWarning, match="no minimiser"):
        minimise(lambda w: F.softplus(-w * margins).mean(), [1e4], dtype=dtype)
    for start in (0.0, 1e4):
        result = minimise(lambda w: F.relu(1 - w * margins).square().mean(), [start], dtype=dtype)[
            1
        ]
        assert result.status == "converged" and result.objective < 1e-12


def easy_problems(dtype):
    """Each loss with its start."""
    X, truth, noise = (torch.randn(shape).to(dtype) for shape in ((250, 20), 20, 250))
    y, labels = X @ truth + noise, (X[:, :3] + torch.randn(250, 3)).argmax(1)
    solution = torch.linalg.lstsq(X.double(), y.double()).solution
    return {
        "noisy": (lambda w: F.mse_loss(X @ w, y), np.zeros(20)),
        "an exact fit": (lambda w: F.mse_loss(X @ w, X @ truth), np.zeros(20)),
        "an exact fit with zeros": (lambda w: F.mse_loss(X @ w, X[:, :4].sum(1)), np.zeros(20)),
        "duplicates": (lambda w: F.mse_loss(torch.cat([X, X[:, :3]], 1) @ w, y), torch.randn(23)),
        "an unused weight": (lambda w: F.mse_loss(X @ w[:20], y), np.ones(21)),
        "more weights than samples": (lambda w: F.mse_loss(X[:9] @ w, y[:9]), np.zeros(20)),
        "softmax": (lambda w: F.cross_entropy(X @ w, labels), torch.randn(20, 3) / 5),
        "a solution of zero": (lambda w: (X @ w).square().mean(), np.ones(20)),
        "the optimum": (lambda w: F.mse_loss(X @ w, y), solution),
    }


# In float32 and in float64: a quarter above what the test of the residual alone needs.
CEILINGS = {
    "noisy": (13, 17),
    "an exact fit": (13, 20),
    "an exact fit with zeros": (13, 17),
    "duplicates": (16, 22),
    "an unused weight": (15, 21),
    "more weights than samples": (15, 15),
    "softmax": (22, 26),
    "a solution of zero": (20, 25),
    "the optimum": (6, 6),  # only its curvature tells a start at rest from a saddle
}


@pytest.mark.parametrize("name", CEILINGS)
@dtypes
def test_well_scaled_problems_raise_no_false_alarm_and_pay_little(name, dtype):
    result = minimise(*easy_problems(dtype)[name], dtype=dtype)[1]
    assert result.status == "converged" and result.passes <= CEILINGS[name][dtype == torch.float64]


@dtypes
@ways
def test_duplicate_and_constant_columns_among_raw_ones(dtype, linear):
    rng = np.random.default_rng(0)
    Z = rng.standard_normal((100, 2))
    X = np.c_[Z * [3, 1e3] + [20, 0], Z[:, 1] * 1e3, np.full(100, 7), np.zeros(100)]
    y = Z @ [1, 2] + rng.standard_normal(100)
    found, result = regress(X, y, dtype, linear=linear, random=True)
    best = np.linalg.lstsq(np.c_[Z, np.ones(100)], y, rcond=None)[1][0] / 100
    assert result.status == "converged"
    assert np.mean((X @ found[:-1] + found[-1] - y) ** 2) == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("regularizer", [prox.Nuclear(3e-3), prox.Rank(2)], ids=repr)
def test_weights_that_only_the_regularizer_holds(regularizer):
    truth = (torch.randn(15, 2) @ torch.randn(2, 20) + 0.05 * torch.randn(15, 20)).double()
    seen = torch.rand(15, 20) < 0.6
    _, result = minimise(
        lambda x: (x - truth)[seen].square().mean(), np.zeros((15, 20)), regularizer=regularizer
    )
    assert result.status == "converged"


def test_one_thorough_check_settles_a_completion_of_low_rank():
    images, seen = torch.tensor(load_digits().data[200:260] / 16), torch.rand(60, 64) < 0.4
    _, result = minimise(
        lambda x: (x - images)[seen].square().sum(), 0 * images, regularizer=prox.Rank(2)
    )
    assert result.status == "converged" and result.passes < 450


@dtypes
@pytest.mark.parametrize("centre", [0.0, 2.0])
def test_a_minimum_with_no_curvature(dtype, centre):
    x, result = minimise(lambda x: ((x - centre) ** 4).sum(), np.ones(3), dtype=dtype)
    assert result.status == "converged" and (x - centre).abs().max() < 2e-3


def test_a_slack_variable_on_the_simplex():
    target = torch.tensor([0.2, 0.3], dtype=torch.float64)
    x, result = minimise(
        lambda x: (x[:2] - target).square().sum().cosh(), [1.0, 0, 0], regularizer=prox.Simplex()
    )
    assert result.status == "converged" and x.tolist() == pytest.approx([0.2, 0.3, 0.5], abs=1e-2)


def test_a_gradient_that_does_not_fit_the_loss_is_named():
    fit = Fit()

    def loss(w):
        error = fit.X @ w - fit.y
        return error.square().mean() + 3 * (w - w.detach()).sum()

    with pytest.warns(ConvergenceWarning, match="does not deliver"):
        assert minimise(loss, np.zeros(10))[1].status == "stalled"


def test_a_slow_network_is_not_held_up_by_checks():
    X = torch.randn(200, 4, dtype=torch.float64)
    model = torch.nn.Sequential(torch.nn.Linear(4, 20), torch.nn.Tanh(), torch.nn.Linear(20, 1))
    opt = SPIRAL(model.double().parameters(), [X])
    with pytest.warns(ConvergenceWarning, match="ran out"):
        result = opt.solve(
            lambda x: (model(x)[:, 0] - x.prod(1).sin()).square(), max_passes=600, progress=False
        )
    searched = sum(1 + record.backtracks for record in result.history)
    assert result.passes <= searched + 10


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_a_looser_tolerance_costs_no_more_passes(loss):
    X, digits = map(torch.tensor, load_digits(return_X_y=True))

    def passes(tol):
        w, bias = (X.new_zeros(size).requires_grad_() for size in (64, 1))
        problem = LinearModel(X / 16, (digits % 2).double(), w, bias, loss=loss)
        penalties = [prox.L1(s) for s in problem.critical_strength() * np.geomspace(1, 0.01, 20)]
        opt = SPIRAL([{"params": [w], "regularizer": penalties[0]}, {"params": [bias]}], problem)
        return sum(result.passes for result in opt.path(penalties, tol=tol))

    loose, tight = max(passes(1e-3), passes(1e-4)), passes(1e-8)
    assert loose <= tight < 3 if loss == "squared" else loose < tight  # the first is on its Gram


def test_under_fixed_stepsizes_no_newton_step_raises_the_lyapunov_value():
    X, y = torch.tensor([[2019.0, 1], [2020, 1], [2021, 1]]).double(), torch.tensor([1, 2.1, 3])
    constant = torch.linalg.eigvalsh(X.T @ X)[-1].item()
    w, result = minimise(lambda w: (X @ w - y).square().sum() / 2, np.zeros(2), lipschitz=constant)
    assert result.status == "converged"
    np.testing.assert_allclose(w, np.linalg.lstsq(X, y, rcond=None)[0], rtol=1e-6)
    assert np.diff([record.lyapunov for record in result.history]).max() < 1e-9
