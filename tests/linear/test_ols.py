import json
import pathlib

import jax
import mpmath
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.linalg
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jaxreg
from jaxreg import FitWarning, Status

R = json.loads((pathlib.Path(__file__).parents[1] / "reference/linear.json").read_text())
X, Y = jaxreg.datasets.rent()
SMALL = np.random.default_rng(0).normal(size=(24, 3))


@pytest.mark.parametrize("name", R)
def test_matches_r(name):
    r, origin = R[name], name == "origin"
    design = X[:, :3] if origin else X
    fit = jaxreg.ols(design, Y, weights=r["weights"], intercept=not origin)
    for field, expected in r["fit"].items():
        assert_allclose(getattr(fit, field), expected, rtol=1e-10, err_msg=field)
    assert_allclose(fit.conf_int(0.9), r["conf_int"], rtol=1e-10)
    for kind in ("confidence", "prediction"):
        assert_allclose(fit.predict_interval(design[:4], 0.9, kind=kind, weights=2), r[kind], 1e-11)


@pytest.mark.parametrize("cov_type", ["HC0", "HC1", "HC2", "HC3"])
@pytest.mark.parametrize("name", ["plain", "weighted"])
def test_sandwich_matches_r(name, cov_type):
    fit = jaxreg.ols(X, Y, weights=R[name]["weights"], cov_type=cov_type)
    assert_allclose(fit.cov, R[name]["cov"][cov_type], rtol=1e-8)


def test_published_rent_figures():
    fit = jaxreg.ols(X, Y)
    found = [fit.coef[0], fit.rss, fit.r2, fit.fvalue, 10 * fit.scale]
    assert_allclose(found, [5.407, 0.816, 0.861, 36.289, 1.318], atol=5e-4)
    assert_allclose(fit.f_pvalue, sm.OLS(Y, sm.add_constant(X)).fit().f_pvalue, rtol=1e-9)
    assert "5.407" in fit.summary() and len(repr(fit)) < 100


def hard_designs():
    longley = sm.datasets.longley.load()
    yield longley.exog.to_numpy(), longley.endog.to_numpy()
    x = np.arange(21.0)
    powers = x[:, None] ** np.arange(1, 6)
    for noise in (0, 1e3):
        yield powers, 1 + powers.sum(1) + noise * np.cos(x * x)


@pytest.mark.filterwarnings("ignore:.*EXACT_FIT")
@pytest.mark.parametrize(("X", "y"), list(hard_designs()), ids=["longley", "quintic", "noisy"])
def test_as_accurate_as_lapack(X, y):
    design = sm.add_constant(X)
    with mpmath.workdps(60):
        truth = np.array(mpmath.qr_solve(mpmath.matrix(design), mpmath.matrix(y))[0], float).ravel()
    q, r = np.linalg.qr(design)
    errors = [
        np.max(np.abs(coef / truth - 1))
        for coef in (jaxreg.ols(X, y).coef, scipy.linalg.solve_triangular(r, q.T @ y))
    ]
    assert errors[0] <= max(2 * errors[1], 1e-14)


@pytest.mark.parametrize("k", [3, 14], ids=["narrow", "wide"])
@pytest.mark.parametrize("kind", ["constant", "zero", "duplicate", "dummies"])
def test_aliased_columns_give_the_reduced_model(kind, k):
    rng = np.random.default_rng(1)
    base, y = rng.normal(size=(30, k)), rng.normal(size=30)
    base[:, 0] = np.arange(30) % 2
    extra = {"constant": 0.1, "zero": 0, "duplicate": base[:, 0], "dummies": 1 - base[:, 0]}[kind]
    frame = pd.DataFrame(np.insert(base, 1, extra, axis=1)).rename(columns={1: "extra"})
    with pytest.warns(FitWarning, match="RANK_DEFICIENT.*extra"):
        fit = jaxreg.ols(frame, y)
    reduced = sm.OLS(y, sm.add_constant(base)).fit()
    assert fit.status == Status.RANK_DEFICIENT and np.flatnonzero(fit.aliased) == [2]
    assert_allclose(fit.coef, np.insert(reduced.params, 2, 0), atol=1e-12)
    assert_allclose(fit.stderr, np.insert(reduced.bse, 2, np.nan))
    assert_allclose(jaxreg.influence(fit).cook, reduced.get_influence().cooks_distance[0])


@pytest.mark.filterwarnings("ignore:.*EXACT_FIT")
@pytest.mark.parametrize("n", [10_000, 9999, 7000])
def test_float32_line_with_large_values(n):
    x = np.arange(n, dtype=np.float32)
    y = (2020 + 2020 * x.astype(float)).astype(np.float32)
    fit = jaxreg.ols(x, y)
    assert fit.coef.dtype == np.float32 and not fit.status & Status.ILL_CONDITIONED
    assert_allclose(fit.coef, np.polyfit(x.astype(float), y.astype(float), 1)[::-1], rtol=5e-5)


@pytest.mark.parametrize(
    ("dtype", "start", "step", "rtol"),
    [
        (np.float32, 2000, 1, 1e-5),
        (np.float32, 1.7e9, 86400, 1e-5),
        (np.float32, 1.7e18, 8.64e13, 1e-5),
        (np.float64, 1.7e9, 1, 1e-13),
    ],
)
def test_years_and_timestamps(dtype, start, step, rtol):
    x, y = (
        (start + step * np.arange(24.0)).astype(dtype),
        (SMALL[:, 0] + np.arange(24)).astype(dtype),
    )
    reference = sm.OLS(y.astype(float), sm.add_constant((x.astype(float) - start) / step)).fit()
    fit = jaxreg.ols(x, y)
    assert_allclose(fit.coef[1] * step, reference.params[1], rtol)
    assert_allclose(fit.stderr[1] * step, reference.bse[1], rtol)
    assert_allclose(fit.fitted, reference.fittedvalues, atol=24 * rtol)


def test_nearly_dependent_columns_are_flagged():
    near = np.column_stack([SMALL[:, 0], SMALL[:, 0] + 1e-9 * SMALL[:, 1]])
    with pytest.warns(FitWarning, match="ILL_CONDITIONED"):
        jaxreg.ols(near, SMALL[:, 2])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("a", "b"), [(1e8, 1), (1e-8, 1e8), (1, 1e-8), (1e8, 1e-8)])
def test_rescaling(a, b, dtype):
    X, y = SMALL[:, :2].astype(dtype), SMALL[:, 2].astype(dtype)
    fit, scaled = jaxreg.ols(X, y), jaxreg.ols((X * [b, 1]).astype(dtype), a * y)
    rtol, units = 500 * np.finfo(dtype).eps, a / np.array([1, b, 1])
    assert_allclose(scaled.coef, fit.coef * units, rtol)
    assert_allclose(scaled.stderr, fit.stderr * units, rtol)
    for name in ("dfbetas", "cook", "pena", "dftstat"):
        ours, theirs = (getattr(jaxreg.influence(one), name) for one in (scaled, fit))
        assert_allclose(ours, theirs, atol=rtol)


@pytest.mark.parametrize(
    "convert",
    [np.asarray, np.ndarray.tolist, pd.DataFrame, pl.DataFrame, lambda a: a.astype(object)],
)
def test_containers_and_types(convert):
    X, y = SMALL[:, :2] > 0, (10 * SMALL[:, 2:]).astype(int)
    fit = jaxreg.ols(convert(X), convert(y))
    expected = jaxreg.ols(X.astype(float), y[:, 0].astype(float))
    np.testing.assert_array_equal(fit.residuals, expected.residuals)


def spoil(array, index, value):
    array = array.astype(object if isinstance(value, str) else float)
    array[index] = value
    return array


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"X": spoil(X, (3, 1), np.nan)}, "X holds NaN in row 3, column 1.*weight 0"),
        ({"y": spoil(Y, 5, np.inf)}, "y holds an infinite value.*row 5"),
        ({"y": pd.Series(spoil(Y, 5, np.nan), dtype="Float64")}, "y holds NaN in row 5"),
        ({"weights": spoil(np.ones(56), 2, -1)}, "weights is -1 in row 2.*not negative"),
        ({"weights": np.zeros(56)}, "no rows"),
        ({"X": spoil(X, (4, 0), "1,5")}, "X holds text.*row 4"),
        ({"X": X[:0], "y": Y[:0]}, "X has no rows"),
        ({"y": Y[1:]}, "y has 55 rows but X has 56"),
        ({"y": X[..., None]}, r"y must have shape \(n,\)"),
        ({"y": Y * 1j}, "real numbers"),
        ({"cov_type": "HC9"}, "cov_type"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        jaxreg.ols(**{"X": X, "y": Y} | change)


@pytest.mark.slow
def test_bad_values_become_flags_under_a_transform():
    w = np.stack([np.ones(24), -np.ones(24), np.zeros(24), np.arange(24) < 3])
    fits = jax.vmap(lambda w: jaxreg.ols(SMALL[:, :2], SMALL[:, 2], weights=w))(w)
    assert list(fits.status & 3) == [0, 3, 2, 2]
    assert list(np.isnan(fits.coef).all(1)) == [False, True, True, False]
    assert np.isnan(fits.stderr[1:]).all() and np.isnan(fits.pvalues[1:]).all()


def test_more_columns_than_rows():
    with pytest.warns(FitWarning, match="TOO_FEW_ROWS.*RANK_DEFICIENT"):
        fit = jaxreg.ols(SMALL[:2], SMALL[2:4, 0])
    assert_allclose(fit.fitted, SMALL[2:4, 0])
    assert fit.rank == 2 and np.isnan(fit.scale)


def test_constant_response():
    with pytest.warns(FitWarning, match="EXACT_FIT"):
        fit = jaxreg.ols(SMALL[:, :2], np.full(24, 0.1))
    assert_allclose(fit.coef, [0.1, 0, 0], atol=1e-16)
    assert np.isnan(fit.r2) and np.isnan(jaxreg.influence(fit).rstudent).all()


def test_float64_without_x64_warns_once():
    with jax.enable_x64(False), pytest.warns(jaxreg.PrecisionWarning, match="x64") as caught:
        fit = jaxreg.ols(SMALL[:, :2], SMALL[:, 2])
    assert len(caught) == 1 and caught[0].filename == __file__ and fit.coef.dtype == np.float32


def test_gradient_at_an_orthogonal_design_a_zero_weight_and_a_zero_residual():
    design = scipy.linalg.hadamard(8)[:, :4].astype(float)
    design, w = np.vstack([design, [1, 2, 3, 4]]), np.append(np.ones(8), 0)
    y = np.append(design[:8, 1] + scipy.linalg.hadamard(8)[:, 5:7].sum(1), 5)

    def coef(X, w):
        return jaxreg.ols(X, y, weights=w).coef

    by_X, by_w = jax.jit(jax.jacrev(coef, (0, 1)))(design[:, 1:], w)
    assert_allclose(by_w, design.T * (y - design[:, 1]) / 8, atol=1e-14)
    assert np.isfinite(by_X).all()


def test_predict_checks_its_columns():
    fit = jaxreg.ols(pd.DataFrame(SMALL[:, :2], columns=["a", "b"]), SMALL[:, 2])
    assert_allclose(fit.predict(SMALL[:, :2]), fit.fitted)
    with pytest.raises(ValueError, match="3 columns"):
        fit.predict(SMALL)
    with pytest.raises(ValueError, match="columns"):
        fit.predict(pd.DataFrame(SMALL[:, :2], columns=["b", "a"]))


def test_a_line_predicts_at_a_number():
    X, y = jaxreg.datasets.stackloss()
    fit = jaxreg.ols(X[:, 0], y)
    assert_allclose(fit.predict(50), np.polyval(np.polyfit(X[:, 0], y, 1), [50]))
