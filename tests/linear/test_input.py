"""The tables that `LinearModel` takes, edits to them, and new losses."""

import copy
import decimal
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from sklearn.linear_model import LinearRegression, LogisticRegression

from torch_spiral import SPIRAL, LinearModel, prox
from torch_spiral._linear import losses, oracle

from ..problems import Fit, data

ROWS, TARGETS = [(1.0, True), (2.0, False), (3.0, True)], [2.5, 2, 4.5]


def records():
    table = np.zeros(3, [("flag", "i1"), ("x", "f8", 2)])
    table["x"] = ROWS
    return table["x"]


TABLES = {
    "objects": lambda: np.array(ROWS, dtype=object),
    "tuples": lambda: ROWS,
    "decimals": lambda: [[decimal.Decimal(x) for x in row] for row in ROWS],
    "numerals": lambda: np.array([["1", "1"], ["2.0", "0"], ["3e0", "1"]], dtype=object),
    "frame": lambda: pd.DataFrame(ROWS, columns=["x", "flag"], index=[7, 3, 5]),
    "nullable frame": lambda: pd.DataFrame(ROWS).convert_dtypes(),
    "categorical frame": lambda: pd.DataFrame(np.array(ROWS)).astype("category"),
    "big-endian": lambda: np.array(ROWS, dtype=">f8"),
    "long double": lambda: np.array(ROWS, dtype=np.longdouble),
    "unsigned": lambda: np.array(ROWS, dtype=np.uint64),
    "half": lambda: np.array(ROWS, dtype=np.float16),
    "unaligned": records,
    "masked, with nothing hidden": lambda: np.ma.array(ROWS),
    "sparse integers": lambda: scipy.sparse.lil_array(np.array(ROWS, dtype=np.uint16)),
}


@pytest.mark.parametrize("form", TABLES)
@pytest.mark.parametrize("targets", [list, pd.Series, lambda y: pd.DataFrame(y, dtype=object)])
@pytest.mark.filterwarnings("ignore:Calling linalg.lstsq")  # scikit-learn does, on half precision
def test_whatever_scikit_learn_takes_as_a_table(form, targets):
    expected = LinearRegression(fit_intercept=False).fit(TABLES[form](), TARGETS).coef_
    np.testing.assert_allclose(expected, [1, 1.5], atol=1e-2)
    w = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    opt = SPIRAL([w], LinearModel(TABLES[form](), targets(TARGETS), w, loss="squared"))
    opt.step()
    assert opt.solve(progress=False).status == "converged"
    np.testing.assert_allclose(w.detach(), [1, 1.5], atol=1e-8)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (np.array([[1, None]], dtype=object), "holds NaN"),
        (np.ma.array([[1.0, 2.0]], mask=[[0, 1]]), "holds NaN"),
        (np.array([["2020-01-01", "NaT"]], dtype="M8[D]"), "holds NaN"),
        (pd.DataFrame({"a": [1.5], "b": pd.array([None], dtype="Int64")}), "missing|holds NaN"),
        (pd.DataFrame({"a": [1.5], "b": ["red"]}), "'red'.*Encode text"),
        ([[1, 2], [3]], "numeric array or table"),
    ],
)
def test_missing_values_and_text_are_refused(table, message):
    with pytest.raises((TypeError, ValueError), match=message):
        LinearModel(table, [1.0], torch.zeros(2), loss="squared")


def expected_fit(A, b, weights, loss):
    if loss == "squared":
        return LinearRegression(fit_intercept=False).fit(A, b, weights).coef_
    solver = LogisticRegression(C=np.inf, fit_intercept=False, solver="newton-cg", tol=1e-12)
    return solver.fit(A, b, weights).coef_[0]


def finish(opt, call):
    if call == "solve":
        assert opt.solve(progress=False).status == "converged"
    for _ in range(25 * (call == "step")):
        opt.step()


@pytest.mark.filterwarnings("ignore:Setting penalty=None")
@pytest.mark.parametrize("call", ["solve", "step"])
@pytest.mark.parametrize("edited", ["A", "b", "sample_weight"])
@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64], ids=["converted", "shared"])
@pytest.mark.parametrize("sparse", [False, True], ids=["dense", "csr"])
def test_an_edit_in_place_gives_the_new_fit(call, edited, loss, dtype, sparse):
    X, y = data("logistic")
    A, b, weights = X[:, :3].astype(dtype), y.astype(dtype), np.ones(70, dtype)
    A = scipy.sparse.csr_array(A) if sparse else A
    w = torch.zeros(3, dtype=torch.float64, requires_grad=True)
    opt = SPIRAL([w], LinearModel(A, b, w, loss=loss, sample_weight=weights))
    finish(opt, call)
    if edited == "A":
        (A.data if sparse else A)[:] *= -2
    elif edited == "b":
        b[:20] = 1 - b[:20]
    else:
        weights[:30] = 5
    finish(opt, call)
    dense = (A.toarray() if sparse else A).astype(float)
    expected = expected_fit(dense, b.astype(float), weights.astype(float), loss)
    np.testing.assert_allclose(w.detach(), expected, atol=1e-6)


def test_a_solve_sees_one_edited_cell_of_a_long_frame():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"a": rng.standard_normal(1000), "b": rng.integers(5, size=1000)})
    b, w = rng.standard_normal(1000), torch.zeros(2, dtype=torch.float64, requires_grad=True)
    opt = SPIRAL([w], LinearModel(frame, b, w, loss="squared"))
    finish(opt, "solve")
    frame.loc[1, "b"] = 100
    finish(opt, "solve")
    np.testing.assert_allclose(w.detach(), expected_fit(frame, b, None, "squared"), atol=1e-9)


def test_a_bad_edit_is_refused_and_changes_nothing():
    X, y = (part.copy() for part in data("logistic"))
    w = torch.zeros(10, dtype=torch.float64, requires_grad=True)
    opt = SPIRAL([w], LinearModel(X, y, w, loss="logistic"), weight_decay=0.1)
    finish(opt, "solve")
    before, y[0] = w.detach().clone(), 7
    with pytest.raises(ValueError, match="labels 0/1"):
        opt.solve(progress=False)
    assert torch.equal(w, before)


def test_loading_a_checkpoint_does_not_copy_the_data(monkeypatch):
    X, y = data()
    w = torch.zeros(2, 10, dtype=torch.float64, requires_grad=True)
    problem = LinearModel(X, np.stack([y, -y], 1), w, loss="squared")
    opt = SPIRAL([w], problem, regularizer=prox.L1(0.01))
    opt.step()
    w.detach().fill_(1)  # so that the spare direction proposes, and falls back on L-BFGS
    opt.step()
    twin = pickle.loads(pickle.dumps(opt))
    assert copy.deepcopy(opt) is not opt
    monkeypatch.setattr(LinearModel, "__getstate__", lambda _: pytest.fail("the data was copied"))
    for each in (opt, twin):
        each.load_state_dict(opt.state_dict())


@pytest.mark.parametrize("forgotten", ["code", "evaluate", "constants", "curvature", "baseline"])
def test_a_new_loss_that_forgets_something_fails_loudly(forgotten):
    names = {"code", "convex", "evaluate", "constants", "curvature", "baseline"} - {forgotten}
    with pytest.raises(TypeError, match=forgotten):
        type("New", (losses.Loss,), {name: getattr(losses.Squared, name) for name in names})()


@pytest.mark.parametrize("sweep", ["auto", "cyclic"])
@pytest.mark.cpu("numba runs there")
def test_an_unknown_code_in_the_compiled_loops_fails_loudly(sweep, monkeypatch):
    monkeypatch.setitem(losses.LOSSES, "new", type("New", (losses.Squared,), {"code": 99})())
    monkeypatch.setattr(oracle, "LEAST_COMPILED", 0 if sweep == "auto" else 10**9)
    w = torch.zeros(10, dtype=torch.float64, requires_grad=True)
    with pytest.raises(NotImplementedError, match="code 99"):
        SPIRAL([w], LinearModel(*data(), w, loss="new"), sweep=sweep).step()


@pytest.mark.parametrize("size", [1e308, 1e-320])
def test_equal_sample_weights_of_any_size_are_none(size):
    fit = Fit()
    weights, model = np.full(fit.samples, size), fit.model
    data = LinearModel(
        fit.X, fit.y, model.weight, model.bias, loss="squared", sample_weight=weights
    )
    assert SPIRAL(fit.groups(), data).solve(progress=False).status == "converged"
    fit.assert_solved()
