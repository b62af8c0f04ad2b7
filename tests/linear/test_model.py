import numpy as np
import pytest
import scipy.sparse
import torch
import torch.nn.functional as F
from sklearn.linear_model import Lasso, LogisticRegression

from torch_spiral import SPIRAL, AdaSPIRAL, LinearModel, directions, kernels, prox
from torch_spiral._linear import oracle

from ..problems import L1_PENALTY, PAPER, STRENGTH, Fit, assert_same_solution, data

DEFINITIONS = {
    "squared": lambda t, b: (t[:, 0] - b) ** 2 / 2,
    "logistic": lambda t, b: F.binary_cross_entropy_with_logits(t[:, 0], b, reduction="none"),
    "multinomial": lambda t, b: F.cross_entropy(t, b.long(), reduction="none"),
    "phase_retrieval": lambda t, b: (t[:, 0] ** 2 - b) ** 2 / 4,
    "pca": lambda t, b: -(t[:, 0] ** 2) / 2,
}


def solve(fit, A, b, loss="squared", **options):
    problem = LinearModel(A, b, fit.model.weight, fit.model.bias, loss=loss, **options)
    assert SPIRAL(fit.groups(), problem).solve(progress=False).status == "converged"


@pytest.mark.parametrize("loss", DEFINITIONS)
@pytest.mark.parametrize("sparse", [False, True], ids=["dense", "csr"])
@pytest.mark.parametrize(("kind", "size"), [(SPIRAL, None), (AdaSPIRAL, None), (AdaSPIRAL, 7)])
def test_numba_torch_and_autograd_give_the_same_iterates(loss, sparse, kind, size, monkeypatch):
    outputs = 3 if loss == "multinomial" else 1
    A = torch.randn(30, 8, dtype=torch.float64) * (torch.rand(30, 8) < 0.5)
    b = torch.randint(max(outputs, 2), (30,)).double()
    shares = torch.rand(30, dtype=torch.float64) * (torch.arange(30) > 0)
    start = torch.nn.Linear(8, outputs).double().state_dict()
    rules = {
        "pca": prox.NonNegativeBall(),
        "squared": prox.ElasticNet(0.02, torch.rand(8)),
        "logistic": prox.Box(-0.2, 0.3),
    }
    sweeps, runs = [], []
    real_sweep = oracle.compiled().sweep
    monkeypatch.setattr(
        oracle.compiled(), "sweep", lambda *args: sweeps.append(1) or real_sweep(*args)
    )
    monkeypatch.setattr(oracle, "LEAST_COMPILED", 0)
    for engine in ("numba", "torch", "autograd"):
        model = torch.nn.Linear(8, outputs).double()
        model.load_state_dict(start)
        problem = LinearModel(
            scipy.sparse.csr_array(A.numpy(force=True)) if sparse else A,
            b,
            *model.parameters(),
            loss=loss,
            batch_size=size,
            sample_weight=shares,
        )
        opt = kind(
            [
                {"params": [model.bias], "regularizer": prox.Box(-1, 1) if loss == "pca" else None},
                {"params": [model.weight], "regularizer": rules.get(loss, prox.L1(0.02))},
            ],
            list(torch.arange(30).split(size or 1)) if engine == "autograd" else problem,
            kernel=kernels.Quartic() if loss == "phase_retrieval" else None,
            lipschitz=problem.lipschitz / (1 if kind is SPIRAL else 100),
            **PAPER,
        )

        def closure(rows, model=model):
            return DEFINITIONS[loss](model(A[rows]), b[rows]) * shares[rows] / shares.mean()

        for _ in range(3):
            opt.step(closure if engine == "autograd" else None)
        runs.append([model.weight, model.bias, opt.last.objective, opt.last.stepsize])
        monkeypatch.setattr(oracle, "compiled", lambda: None)
    assert len(sweeps) == 3 * A.is_cpu  # numba runs nowhere else
    torch.testing.assert_close(runs[0], runs[2], atol=1e-10, rtol=1e-9)
    torch.testing.assert_close(runs[1], runs[2], atol=1e-10, rtol=1e-9)


@pytest.mark.parametrize(
    "regularizer", [prox.L1(STRENGTH), prox.GroupL1(STRENGTH, 0)], ids=["compiled", "torch"]
)
def test_an_iteration_costs_three_passes_and_its_backtracks(regularizer):
    fit = Fit()
    problem = LinearModel(fit.X, fit.y, *fit.model.parameters(), loss="squared")
    opt = SPIRAL(
        [{"params": [fit.model.weight], "regularizer": regularizer}, {"params": [fit.model.bias]}],
        problem,
        lipschitz=problem.lipschitz,
        **PAPER,
    )
    history = opt.solve(tol=1e-6, progress=False).history[:-1]
    assert np.diff([record.passes for record in history]).tolist() == [
        3 + record.backtracks for record in history[1:]
    ]
    assert any(record.backtracks for record in history)


FORMS = {
    "tensor": torch.tensor,
    "numpy": np.asarray,
    "fortran": np.asfortranarray,
    "reversed": lambda X: X[::-1].copy()[::-1],
    "lists": np.ndarray.tolist,
    "csr": scipy.sparse.csr_matrix,
    "csc": scipy.sparse.csc_array,
    "torch csr": lambda X: torch.tensor(X).to_sparse_csr(),
    "torch coo": lambda X: torch.tensor(X).to_sparse(),
}


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", ["lasso", "logistic"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_every_form_of_data_gives_scikit_learns_solution(form, kind, dtype):
    fit, (X, y) = Fit(kind, dtype), data(kind)
    solve(fit, FORMS[form](X), y[:, None], "squared" if kind == "lasso" else kind)
    fit.assert_solved(1e-4 if dtype == torch.float32 else 1e-6)


@pytest.mark.cpu("NumPy's memory is there")
def test_the_data_is_not_copied():
    X, w = data()[0], torch.zeros(10, dtype=torch.float64)
    sparse = scipy.sparse.csr_array(X)
    for given, values in ((X, X), (sparse, sparse.data)):
        assert np.shares_memory(
            LinearModel(given, None, w, loss="pca")._problem.matrix.entries.numpy(force=True),
            values,
        )


def test_integer_constant_duplicate_and_zero_columns():
    fit, (X, y) = Fit(), data()
    X = (3 * X).astype(int)
    X[:, 7], X[:, 8], X[:, 9] = 5, X[:, 0], 0
    solve(fit, X, y)
    expected = Lasso(STRENGTH, tol=1e-14, max_iter=100_000).fit(X, y)
    np.testing.assert_allclose(
        fit.model(torch.tensor(X).double()).detach()[:, 0], expected.predict(X), atol=1e-6
    )
    assert fit.model.weight[0, 7] == fit.model.weight[0, 9] == 0


def test_sample_weights_and_labels_of_either_kind():
    fit, (X, y) = Fit("logistic"), data("logistic")
    weights = np.arange(70) % 4
    solve(fit, X, 2 * y - 1, "logistic", sample_weight=weights)
    expected = LogisticRegression(
        C=1 / (STRENGTH * weights.sum()),
        **L1_PENALTY,
        solver="saga",
        tol=1e-12,
        max_iter=100_000,
        random_state=0,
    )
    expected.fit(X.repeat(weights, 0), y.repeat(weights))
    assert_same_solution(fit.weights(), np.append(expected.coef_, expected.intercept_))


def test_multinomial_agrees_with_scikit_learn():
    X, y = data()
    labels, model = np.digitize(y, [-0.5, 1.5]), torch.nn.Linear(10, 3).double()
    opt = SPIRAL(
        [{"params": [model.weight], "weight_decay": 0.05}, {"params": [model.bias]}],
        LinearModel(X, labels, *model.parameters(), loss="multinomial"),
    )
    opt.solve(progress=False)
    expected = LogisticRegression(C=1 / (0.05 * 70), solver="newton-cg", tol=1e-12).fit(X, labels)
    np.testing.assert_allclose(model.weight.detach(), expected.coef_, atol=1e-6)


@pytest.mark.parametrize("options", [{}, PAPER], ids=["default", "paper"])
def test_nonnegative_pca_of_positive_data_is_the_leading_eigenvector(options):
    A = torch.rand(60, 9, dtype=torch.float64) ** 4
    z = torch.full((9,), 0.1, dtype=torch.float64, requires_grad=True)
    result = SPIRAL(
        [z], LinearModel(A, None, z, loss="pca"), regularizer=prox.NonNegativeBall(), **options
    ).solve(progress=False)
    assert result.status == "converged" and result.passes <= 45
    np.testing.assert_allclose(
        z.detach(), torch.linalg.eigh(A.T @ A).eigenvectors[:, -1].abs(), atol=1e-7
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"loss": "hinge"}, "loss must be one of"),
        ({"A": np.full((70, 10), np.nan)}, "A holds NaN or inf in 700"),
        ({"A": scipy.sparse.csr_array(np.full((70, 10), np.inf))}, "A holds NaN"),
        ({"A": np.zeros(70)}, "samples, features"),
        ({"A": np.zeros((70, 4))}, "A has 4 features"),
        ({"A": np.full((70, 10), "a")}, "numeric"),
        ({"b": np.full(70, np.nan)}, "b holds NaN"),
        ({"b": np.zeros(60)}, "A has 70 samples"),
        ({"b": None}, "needs the targets"),
        ({"loss": "logistic"}, "labels 0/1"),
        ({"loss": "multinomial"}, "a row for each class"),
        ({"bias": torch.zeros(2)}, "bias has 2"),
        ({"batch_size": 0}, "batch_size"),
        ({"sample_weight": -np.ones(70)}, "none negative"),
        ({"weight": torch.zeros(10, dtype=torch.float64)}, "same tensors"),
    ],
)
def test_bad_problems_are_refused(change, message):
    fit = Fit()
    arguments = {
        "A": fit.X,
        "b": fit.y,
        "weight": fit.model.weight,
        "bias": fit.model.bias,
        "loss": "squared",
    }
    with pytest.raises((TypeError, ValueError), match=message):
        SPIRAL(fit.groups(), LinearModel(**{**arguments, **change}))


def test_a_compiled_sweep_keeps_to_the_budget():
    fit = Fit()
    problem = LinearModel(fit.X, fit.y, *fit.model.parameters(), loss="squared")
    opt = SPIRAL(
        fit.groups(),
        problem,
        lipschitz=problem.lipschitz,
        direction=directions.LBFGS(),
        sweep="cyclic",
    )
    with pytest.warns(UserWarning, match="max_passes"):
        assert opt.solve(max_passes=7.5, progress=False).passes == 7.5


@pytest.mark.parametrize("loss", ["squared", "logistic", "multinomial"])
@pytest.mark.parametrize("bias", [False, True])
def test_the_critical_strength_is_the_least_that_zeroes_the_weight(loss, bias):
    X, y = data("logistic")
    model = torch.nn.Linear(10, 3 if loss == "multinomial" else 1, bias=bias).double()
    labels = y + (X[:, 0] > 1) * (loss == "multinomial")
    problem = LinearModel(
        X + 1, labels, model.weight, model.bias, loss=loss, sample_weight=np.arange(70)
    )
    groups = [
        {"params": [model.weight], "regularizer": prox.L1(1)},
        {"params": [model.bias] * bias},
    ]
    path = SPIRAL(groups, problem).path(
        prox.L1(share * problem.critical_strength()) for share in (1, 0.99999)
    )
    assert [int(model.weight.count_nonzero()) for _ in path] == [0, 1]


@pytest.mark.parametrize("linear", [False, True], ids=["closure", "linear"])
def test_a_path_gives_scikit_learns_solutions_for_less_than_cold_starts(linear):
    def optimizer(fit):
        return SPIRAL(
            fit.groups(),
            LinearModel(fit.X, fit.y, *fit.model.parameters(), loss="squared")
            if linear
            else fit.loader,
        )

    fit, strengths, warm, cold = Fit(), np.geomspace(1, 0.01, 15), 0, 0
    for strength, result in zip(
        strengths,
        optimizer(fit).path(map(prox.L1, strengths), None if linear else fit.loss),
        strict=True,
    ):
        expected = Lasso(strength, tol=1e-14, max_iter=100_000).fit(*data())
        np.testing.assert_allclose(
            fit.weights(), np.append(expected.coef_, expected.intercept_), atol=1e-6
        )
        other = Fit()
        opt = optimizer(other)
        opt.param_groups[0]["regularizer"] = prox.L1(strength)
        warm = warm + result.passes
        cold = cold + opt.solve(None if linear else other.loss, progress=False).passes
    assert warm < 0.6 * cold


@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize("sparse", [False, True], ids=["dense", "csr"])
def test_newton_steps_on_sampled_rows_are_few_and_the_same_without_numba(loss, sparse, monkeypatch):
    rng = np.random.default_rng(0)
    A = (
        rng.standard_normal((9003, 150))
        * (rng.uniform(size=(9003, 150)) < 0.3)
        * np.geomspace(1, 30, 150)
    )
    b = (
        A[:, ::3] @ (rng.standard_normal(50) / np.geomspace(1, 30, 50))
        + 1
        + 3 * rng.standard_normal(9003)
    )
    b, runs = b if loss == "squared" else np.sign(b), []
    for _ in range(2):
        model = torch.nn.Linear(150, 1).double()
        torch.nn.utils.vector_to_parameters(torch.zeros(151).double(), model.parameters())
        problem = LinearModel(
            scipy.sparse.csr_array(A) if sparse else A,
            b,
            *model.parameters(),
            loss=loss,
            sample_weight=None if sparse else np.ones(9003),
        )
        result = SPIRAL(
            [{"params": [model.bias]}, {"params": [model.weight], "regularizer": prox.L1(0.03)}],
            problem,
        ).solve(progress=False)
        assert result.status == "converged" and result.passes <= 16
        runs.append([record.objective for record in result.history])
        monkeypatch.setattr(oracle, "compiled", lambda: None)
    np.testing.assert_allclose(*runs, rtol=1e-6)
    DEFINITIONS[loss](
        model(torch.tensor(A)), torch.tensor(b if loss == "squared" else b.clip(0))
    ).mean().backward()
    w, gradient = model.weight.detach(), model.weight.grad
    assert 0 < w.count_nonzero() < 150 and model.bias.grad.abs() < 1e-6
    assert (
        torch.where(w != 0, (gradient + 0.03 * w.sign()).abs(), gradient.abs() - 0.03).max() < 1e-6
    )


def test_compiled_passes_leave_torchs_threads_alone():
    A = torch.randn(2000, 100, dtype=torch.float64)
    w = torch.zeros(100, dtype=torch.float64, requires_grad=True)
    SPIRAL([w], LinearModel(A, A[:, 0], w, loss="squared")).solve(progress=False)
    assert torch.get_num_threads() == 1  # as conftest.py set it


def test_a_gram_matrix_does_not_outlive_an_edit_of_the_data():
    X, y = (array.copy() for array in data())
    w = torch.zeros(10, dtype=torch.float64, requires_grad=True)
    opt = SPIRAL([w], LinearModel(X, y, w, loss="squared"))
    for _ in range(4):
        X[:, :5] *= 3
        opt.step()
    for _ in range(6):
        opt.step()
    np.testing.assert_allclose(w.detach(), np.linalg.lstsq(X, y, rcond=None)[0], atol=1e-9)


@pytest.mark.parametrize("sparse", [False, True], ids=["dense", "csr"])
def test_columns_of_any_scale_cost_few_passes_without_newton_steps(sparse):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((900, 200)) * np.append(np.geomspace(1, 1000, 199), 0)
    b, w = rng.standard_normal((900, 2)), torch.zeros(2, 200, dtype=torch.float64).requires_grad_()
    problem = LinearModel(scipy.sparse.csr_array(A) if sparse else A, b, w, loss="squared")
    assert SPIRAL([w], problem).solve(tol=1e-10, progress=False).passes <= 45
    np.testing.assert_allclose(w.detach().T, np.linalg.lstsq(A, b, rcond=None)[0], atol=1e-7)
