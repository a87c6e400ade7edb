"""With status OK, no field is NaN, rows of weight 0 aside, and no standard error is rounding."""

import dataclasses
import warnings

import jax
import numpy as np
import pytest

import jaxreg
from jaxreg import checks
from jaxreg._base import Result
from tests.contract.case import regression
from tests.marks import slow_unless

KEY = jax.random.key(0)
N, GENERATED = 24, 6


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
    yield "one cluster an arm", np.eye(3)[index % 3, 1:], y, w
    yield "a group of equal responses", second(index < 8), np.where(index < 8, 0.3, y), w
    yield "an arm of equal responses", np.eye(3)[index % 3, 1:], np.where(index % 3, y, 0.3), w
    yield "symmetric", np.column_stack([index % 3 - 1, index // 8 - 1]) * 1.0, (-1.0) ** index, w
    yield "constant y", X, w, w
    yield "zero y", X, 0 * w, w
    yield "exact", X, X @ [1, 2], w
    yield "exact but for one row", X, X @ [1, 2] + (index == 3), w
    yield "binary y", X, 1.0 * (y > 1), w
    yield "ratings", np.sign(X), np.clip(y.round(), 0, 3), w
    for rows in range(1, 7):
        yield f"{rows} rows", X, y, 1.0 * (index < rows)
    for seed in range(GENERATED):
        yield f"seed {seed}", *generated(np.random.default_rng(seed))


def generated(rng):
    """Combine kinds of column, response and weights at random."""
    z, group = rng.normal(size=(3, N)), rng.integers(0, 3, N)
    gross = np.where(np.arange(N) == 0, 99999, z[1])
    columns = z[0], z[1].round(), group == 0, group == 1, gross, 2000 + group, np.arange(N) == 1
    X = np.column_stack([columns[j] for j in rng.choice(len(columns), 2, replace=False)]) * 1.0
    responses = np.exp(z[2]), np.abs(z[2]).round() + 1, group + 1.0, 1e8 * (5 + z[2]), gross**2
    weights = np.ones(N), rng.integers(0, 3, N) * 1.0, np.exp(-9 * z[0] ** 2)
    return X, responses[rng.integers(len(responses))], weights[rng.integers(len(weights))]


def with_influence(fit, **options):
    return fit, jaxreg.influence(fit, **options)


def all_checks(X, y, w):
    fit = jaxreg.ols(X, y, weights=w)
    names = "breusch_pagan white reset anscombe shapiro_wilk jarque_bera vif condition_indices"
    names += " durbin_watson breusch_godfrey runs lack_of_fit kianifard_swallow variance_function"
    more = checks.goldfeld_quandt(fit, "fitted"), checks.bartlett(fit, X[:, 0] > 0)
    more += (checks.box_cox(fit),) if np.all(y > 0) else ()
    return [*(getattr(checks, name)(fit) for name in names.split()), *more]


def least_squares(X, y, w):
    fit = jaxreg.ols(X, y, weights=w, cov_type="HC3")
    more = (
        jaxreg.fit_measures(fit),
        jaxreg.group_influence(fit, [np.argmax(w)]),
        jaxreg.influential_groups(fit, 2, top=3),
    )
    return (
        *with_influence(fit),
        *more,
        *with_influence(jaxreg.ols(X, y, weights=w, intercept=False)),
    )


def clustered(cov_type):
    def run(X, y, w):
        clusters = np.arange(N) % 3
        fit = jaxreg.ols(X, y, weights=w, cov_type=cov_type, clusters=clusters)
        return fit, fit.wald(np.eye(3)[1:]), jaxreg.influence(fit, clusters=clusters)

    return run


def search(name, starts=40):
    return lambda X, y, w: [getattr(jaxreg, name)(X, y, weights=w, key=KEY, starts=starts)]


def plain(name, *args):
    return lambda X, y, w: [getattr(jaxreg, name)(X, y, *args, weights=w)]


METHODS = {
    "ols": least_squares,
    **{name: clustered(name) for name in ("CR1", "CR2", "CR3")},
    "HAC": lambda X, y, w: [jaxreg.ols(X, y, weights=w, cov_type="HAC")],
    "checks": all_checks,
    "ridge": lambda X, y, w: with_influence(jaxreg.ridge(X, y, "gcv", weights=w)),
    "ridge-fixed": plain("ridge", 0.0),
    "ridge_path": plain("ridge_path", [0.0, 1.0]),
    "lasso": plain("lasso", 0.01),
    "lasso_path": plain("lasso_path", 3),
    "lasso_homotopy": plain("lasso_homotopy"),
    "bisquare": plain("m_estimate", "bisquare"),
    "choose_huber": plain("choose_huber", [0.5, 2.0]),
    "ar1": plain("ar1"),
    **{name: search(name) for name in ("s_estimate", "tau_estimate")},
    "mve": lambda X, y, w: [jaxreg.mve(X, weights=w > 0, key=KEY, starts=100)],
    "kernel_density_2d": lambda X, y, w: [jaxreg.kernel_density_2d(X, weights=w)],
    "penalized_spline": lambda X, y, w: [
        jaxreg.smooth(X[:, 1], y, jaxreg.PenalizedSpline("reml"), weights=w)
    ],
    "huber": lambda X, y, w: with_influence(jaxreg.huber(X, y, weights=w)),
    "mean_shift": lambda X, y, w: [jaxreg.mean_shift(X, y, [np.argmax(w)], weights=w)],
    "stepwise_mean_shift": plain("stepwise_mean_shift"),
    "hadi_simonoff": plain("hadi_simonoff"),
    "lms": search("lms", 100),
    **{name: search(name) for name in ("lts", "mm_estimate", "gm_estimate", "outlier_map")},
    "mcd": lambda X, y, w: [jaxreg.mcd(X, weights=w > 0, key=KEY, starts=40)],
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


# Fields whose docstrings say that NaN stands for "does not apply" or fills a fixed shape.
ABSENT = {
    "Check": ["df"],
    "CovarianceFit": ["hyperplane"],
    "FitMeasures": ["test_sse"],
    "KianifardSwallowCheck": ["tvalues"],
    "LassoFit": ["scale"],
    "StepwiseMeanShiftFit": ["shift", "shift_stderr", "step_tvalues", "step_pvalues"],
}


def undefined(result, used):
    """Name the public fields that hold NaN."""
    names = [field.name for field in dataclasses.fields(result)]
    exempt = {name for kind in type(result).__mro__ for name in ABSENT.get(kind.__name__, ())}
    for name in (name for name in names if name[0] != "_" and name not in exempt):
        for leaf in jax.tree.leaves(getattr(result, name)):
            if isinstance(leaf, jax.Array) and leaf.dtype.kind == "f":
                if np.isnan(np.asarray(leaf)[used if leaf.shape[:1] == (N,) else ...]).any():
                    yield name


def has_stderr_of_rounding(result, X, y, w):
    """Tell whether one is no more than what the last digits of y would give."""
    if getattr(getattr(result, "stderr", None), "shape", None) != (3,):
        return False
    sizes = np.sqrt(w @ np.column_stack([np.ones(N), X]) ** 2)
    return np.any(result.stderr * sizes < 100 * np.finfo(float).eps * np.sqrt(w @ y**2))


@pytest.mark.parametrize("method", [slow_unless(name == "ridge-fixed", name) for name in METHODS])
def test_what_is_undefined_comes_with_a_flag(method):
    silent, healthy = [], 0
    for label, X, y, w in designs():
        with warnings.catch_warnings(action="ignore", category=jaxreg.FitWarning):
            results = METHODS[method](X, y, w)
        for result in results:
            if isinstance(result, Result) and int(result.status) == 0:
                healthy += 1
                names = list(undefined(result, w > 0))
                if has_stderr_of_rounding(result, X, y, w):
                    names.append(f"stderr {result.stderr}")
                if names:
                    silent.append(
                        f"{label}: {getattr(result, 'name', type(result).__name__)} {names}"
                    )
    assert healthy and not silent, "\n".join(silent)
