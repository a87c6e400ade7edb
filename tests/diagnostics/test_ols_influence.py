import json
import pathlib

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import jaxreg
from jaxreg import FitWarning, Status

REFERENCE = pathlib.Path(__file__).parents[1] / "reference"
R = json.loads((REFERENCE / "linear.json").read_text())
X, Y = jaxreg.datasets.rent()


@pytest.mark.parametrize("name", R)
def test_matches_r(name):
    origin = name == "origin"
    fit = jaxreg.ols(X[:, :3] if origin else X, Y, weights=R[name]["weights"], intercept=not origin)
    result = jaxreg.influence(fit)
    for field, expected in R[name]["influence"].items():
        assert_allclose(getattr(result, field), expected, rtol=1e-9, err_msg=field)


def test_published_rent_table():
    fit = jaxreg.ols(X, Y)
    result = jaxreg.influence(fit)
    derived = {
        "mahalanobis_squared": result.mahalanobis**2,
        "residual": fit.residuals,
        "cook_weisberg_log10": result.cook_weisberg / np.log(10),
    }
    for name, column in pd.read_csv(REFERENCE / "rent_published.csv").items():
        found = derived[name] if name in derived else getattr(result, name)
        assert_allclose(found, column, atol=0.002, err_msg=name)
    cutoffs, flags = result.cutoffs(), result.flags()
    found = [result.press, cutoffs["rstudent"][1], cutoffs["leverage_f"][1]]
    found += [result.press_residual[34], result.rstudent[34]]
    assert_allclose(found, [1.172, 3.553, 4.108, 0.517, 3.924], atol=6e-4)
    for name, row in (("rstudent", 34), ("rstandard", 34), ("leverage_f", 28)):
        assert list(np.flatnonzero(flags[name])) == [row]


def test_the_other_measures_match_their_definitions_by_refitting():
    w, design = np.array(R["weighted"]["weights"]), sm.add_constant(X)
    full = sm.WLS(Y, design, w).fit()
    refits = [sm.WLS(*(np.delete(a, i, 0) for a in (Y, design, w))).fit() for i in range(56)]
    rows = np.sqrt(w)[:, None] * design
    h = np.diag(rows @ np.linalg.pinv(rows))
    moves = rows @ np.array([full.params - refit.params for refit in refits]).T
    scale = np.sqrt([refit.scale for refit in refits])
    dffits = np.diag(moves) / (scale * np.sqrt(h))
    joint = np.column_stack([rows, np.sqrt(w) * Y])
    centered = X - np.average(X, 0, w)
    distance = w * np.sum(centered @ np.linalg.inv(centered.T * w @ centered) * centered, axis=1)
    d = full.wresid**2 / full.ssr

    def volume(fit):
        return np.linalg.slogdet(fit.cov_params() * stats.f.isf(0.05, 9, fit.df_resid))[1] / 2

    def gram(rows):
        return np.linalg.det(rows.T @ rows)

    expected = {
        "dftstat": [full.tvalues - refit.tvalues for refit in refits],
        "dffit": np.diag(moves),
        "pena": np.sum(moves**2, axis=1) / (9 * full.scale * h),
        "atkinson": np.abs(dffits) * np.sqrt(47 / 9),
        "welsch": np.abs(dffits) * np.sqrt(55 / (1 - h)),
        "fvaratio": [
            x @ r.cov_params() @ x / (x @ full.cov_params() @ x)
            for x, r in zip(design, refits, strict=True)
        ],
        "tatlidil": [refit.ssr / full.ssr for refit in refits],
        "andrews_pregibon": [gram(np.delete(joint, i, 0)) / gram(joint) for i in range(56)],
        "cook_weisberg": [volume(full) - volume(refit) for refit in refits],
        "mahalanobis": np.sqrt(55 * distance),
        "leverage_f": distance / 8 / ((1 - h) / 47),
        "wssd": w * np.sum((centered * full.params[1:]) ** 2, axis=1) / full.scale,
        "hadi": 9 * d / ((1 - h) * (1 - d)) + h / (1 - h),
    }
    result = jaxreg.influence(jaxreg.ols(X, Y, weights=w))
    for name, values in expected.items():
        assert_allclose(getattr(result, name), values, rtol=1e-7, atol=1e-10, err_msg=name)


def test_textbook_flags():
    result = jaxreg.influence(jaxreg.ols(X, Y))
    r = jax.tree.map(np.asarray, result)
    mad = stats.median_abs_deviation
    expected = {
        "leverage": r.leverage > 18 / 56,
        "mahalanobis": r.mahalanobis**2 > stats.chi2.ppf(0.95, 8),
        "dfbetas": (abs(r.dfbetas) > 2 / np.sqrt(56)).any(1),
        "dffits": abs(r.dffits) > 2 * np.sqrt(9 / 56),
        "cook": r.cook > stats.f.median(9, 47),
        "atkinson": r.atkinson > 2 * np.sqrt(47 / 56),
        "welsch": r.welsch > 9,
        "covratio": abs(r.covratio - 1) > 27 / 56,
        "hadi": r.hadi > np.median(r.hadi) + 4.5 * mad(r.hadi, scale="normal"),
        "pena": abs(r.pena - np.median(r.pena)) >= 4.5 * mad(r.pena),
    }
    flags = result.flags()
    for name, mask in expected.items():
        np.testing.assert_array_equal(flags[name], mask, err_msg=name)
    by_sd = result.flags(hadi="sd", sds=2)["hadi"]
    np.testing.assert_array_equal(by_sd, r.hadi > r.hadi.mean() + 2 * r.hadi.std(ddof=1))
    np.testing.assert_array_equal(result.leverage_band, np.digitize(r.leverage, [0.2, 0.5]))
    far = X.copy()
    far[0, 0] = 1000
    assert jaxreg.influence(jaxreg.ols(far, Y + 0.01 * far[:, 0])).flags()["wssd"][0]


def test_a_one_member_category():
    design = np.column_stack([X[:, :7], np.arange(56) == 4])
    with pytest.warns(FitWarning, match=r"DEGENERATE: rows \[4\] have leverage 1"):
        result = jaxreg.influence(jaxreg.ols(design, Y))
    assert result.status == Status.DEGENERATE and result.leverage[4] == 1
    reduced = sm.OLS(np.delete(Y, 4), sm.add_constant(np.delete(X[:, :7], 4, 0))).fit()
    expected = np.insert(reduced.get_influence().resid_studentized_external, 4, np.nan)
    assert_allclose(result.rstudent, expected)
    for name in ("cook", "dfbeta", "covratio", "pena", "hadi"):
        undefined = np.isnan(getattr(result, name)).reshape(56, -1).any(1)
        np.testing.assert_array_equal(undefined, result.degenerate)
    for kind in ("HC2", "HC3"):
        stderr = jaxreg.ols(design, Y, cov_type=kind).stderr
        assert_allclose(stderr[:8], getattr(reduced, f"{kind}_se"))
        assert np.isfinite(stderr[8])


def test_one_outlier_from_an_exact_line():
    y = X @ np.arange(8.0) + (np.arange(56) == 3)
    result = jaxreg.influence(jaxreg.ols(X, y))
    assert result.rstudent[3] > 1e5 and list(np.flatnonzero(result.flags()["rstudent"])) == [3]


@pytest.mark.slow
def test_a_million_rows_need_no_square_array():
    shapes = [jax.ShapeDtypeStruct(shape, float) for shape in ((10**6, 9), (10**6,))]
    program = jax.jit(lambda X, y: jaxreg.influence(jaxreg.ols(X, y))).lower(*shapes).compile()
    assert program.memory_analysis().temp_size_in_bytes < 10 * 8 * 10**7


def test_wrong_arguments():
    with pytest.raises(TypeError, match="regression fit"):
        jaxreg.influence(X)
    with pytest.raises(ValueError, match="one fit"):
        jaxreg.influence(jax.tree.map(lambda a: np.stack([a, a]), jaxreg.ols(X, Y)))
