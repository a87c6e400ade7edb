"""No result holds NaN in a used row or in a test's statistic while its status is OK."""

import dataclasses
import warnings

import jax
import numpy as np
import pytest

import jaxreg
from jaxreg import checks
from jaxreg._core import Result
from tests.contract.case import regression

KEY = jax.random.key(0)
N = 24


def designs():
    """Yield data of the contract's shape, each awkward in one way."""
    X, y = regression(np.random.default_rng(0))
    index, w = np.arange(N), np.ones(N)

    def second(column):
        return np.column_stack([X[:, 0], column])

    yield "ordinary", X, y, w
    yield "duplicate column", second(X[:, 0]), y, w
    yield "constant column", second(w), y, w
    yield "no varying column", np.ones_like(X), y, w
    yield "one-member category", second(index == 0), y, w
    yield "two-member category", second(index < 2), y, w
    yield "dummies", np.column_stack([index % 2, index % 3 == 0]) * 1.0, y, w
    yield "a row at the origin", X * (index > 0)[:, None], y, w
    yield "symmetric", np.column_stack([index % 3 - 1, index // 8 - 1]) * 1.0, (-1.0) ** index, w
    yield "constant y", X, w, w
    yield "zero y", X, 0 * w, w
    yield "exact", X, X @ [1, 2], w
    yield "exact but for one row", X, X @ [1, 2] + (index == 3), w
    yield "binary y", X, 1.0 * (y > 1), w
    yield "ratings", np.sign(X), np.clip(y.round(), 0, 3), w
    for rows in range(1, 7):
        yield f"{rows} rows", X, y, 1.0 * (index < rows)


def with_influence(fit, **options):
    return fit, jaxreg.influence(fit, **options)


def all_checks(X, y, w):
    fit = jaxreg.ols(X, y, weights=w)
    names = "breusch_pagan white reset anscombe shapiro_wilk jarque_bera vif condition_indices"
    names += " durbin_watson breusch_godfrey runs lack_of_fit"
    more = checks.goldfeld_quandt(fit, "fitted"), checks.bartlett(fit, X[:, 0] > 0)
    return [*(getattr(checks, name)(fit) for name in names.split()), *more]


def least_squares(X, y, w):
    fit = jaxreg.ols(X, y, weights=w, cov_type="HC3")
    more = (
        jaxreg.fit_measures(fit),
        jaxreg.group_influence(fit, [0]),
        jaxreg.influential_groups(fit, 2, top=3),
    )
    return (
        *with_influence(fit),
        *more,
        *with_influence(jaxreg.ols(X, y, weights=w, intercept=False)),
    )


def search(name, starts=40):
    return lambda X, y, w: [getattr(jaxreg, name)(X, y, weights=w, key=KEY, starts=starts)]


def plain(name, *args):
    return lambda X, y, w: [getattr(jaxreg, name)(X, y, *args, weights=w)]


METHODS = {
    "ols": least_squares,
    "checks": all_checks,
    "ridge": lambda X, y, w: with_influence(jaxreg.ridge(X, y, "gcv", weights=w)),
    "lasso": plain("lasso", 0.01),
    "huber": lambda X, y, w: with_influence(jaxreg.huber(X, y, weights=w)),
    "mean_shift": plain("mean_shift", [0]),
    "stepwise_mean_shift": plain("stepwise_mean_shift"),
    "hadi_simonoff": plain("hadi_simonoff"),
    "lms": search("lms", 100),
    **{name: search(name) for name in ("lts", "mm_estimate", "gm_estimate", "outlier_map")},
    "mcd": lambda X, y, w: [jaxreg.mcd(X, weights=w, key=KEY, starts=40)],
    "spline": lambda X, y, w: with_influence(
        jaxreg.smooth(X[:, 1], y, jaxreg.SmoothingSpline("gcv"), weights=w)
    ),
    "local": lambda X, y, w: with_influence(
        jaxreg.smooth(X[:, 1], y, jaxreg.LocalPolynomial(0.5), weights=w)
    ),
    "partial_linear": lambda X, y, w: with_influence(
        jaxreg.partial_linear(X[:, 1], X[:, 0], y, jaxreg.LocalPolynomial(0.5), weights=w),
        exact=True,
    ),
    "additive": plain("additive", jaxreg.LocalPolynomial(0.4, 0)),
    "kernel_density": lambda X, y, w: [jaxreg.kernel_density(X[:, 1], weights=w)],
    "mixed_model": plain("mixed_model", np.eye(4)[np.arange(N) % 4]),
    "gls": plain("gls", np.eye(N) + 0.1),
    "sur": lambda X, y, w: [
        jaxreg.sur([X, X[:, 0]], np.column_stack([y, np.cos(np.arange(N))]), weights=w)
    ],
}


def undefined(result, used):
    """Name the per-row fields, coefficients and statistics that hold NaN."""
    names = [field.name for field in dataclasses.fields(result)]
    for name in (name for name in names if name[0] != "_"):
        for leaf in jax.tree.leaves(getattr(result, name)):
            by_row = np.shape(leaf)[:1] == (N,)
            if by_row or name in ("coef", "statistic", "pvalue", "factors"):
                if np.isnan(np.asarray(leaf, float)[used if by_row else ...]).any():
                    yield name


@pytest.mark.parametrize("method", METHODS)
def test_nan_comes_with_a_flag(method):
    silent, healthy = [], 0
    for label, X, y, w in designs():
        with warnings.catch_warnings(action="ignore", category=jaxreg.FitWarning):
            results = METHODS[method](X, y, w)
        for result in results:
            if isinstance(result, Result) and int(result.status) == 0:
                healthy += 1
                if names := list(undefined(result, w > 0)):
                    silent.append(
                        f"{label}: {getattr(result, 'name', type(result).__name__)} {names}"
                    )
    assert healthy and not silent, "\n".join(silent)
