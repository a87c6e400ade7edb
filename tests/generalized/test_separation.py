import jax
import numpy as np
import pytest
from scipy import optimize

import jaxreg
from jaxreg import Status
from tests.generalized.data import FRAME, X, close

KEY = jax.random.key(0)


def random_design(rng, family, n=20, k=4):
    """Mix continuous, tied and dummy columns, in any units; some rows and columns are absent."""
    z = rng.normal(size=(n, k))
    kinds = np.stack([z, z.round(), z > 0.8, np.exp(2 * z), 2000 + z.round()])
    design = kinds[rng.integers(len(kinds), size=k), :, np.arange(k)].T * 10.0 ** rng.integers(
        -3, 4, k
    )
    design[:, rng.integers(1, k + 1) :] = 0
    eta = z @ rng.normal(size=k) * rng.uniform(0, 1.5)
    if family == "poisson":
        y, trials = rng.poisson(np.exp(eta / 2 - 1.2)), np.ones(n)
    else:
        trials = np.ones(n) + (rng.random(n) < rng.choice([0, 0.2]))
        y = rng.binomial(trials.astype(int), 1 / (1 + np.exp(-eta))) / trials
    return design, 1.0 * y, trials * (np.arange(n) < rng.integers(6, n + 1))


def separated_rows(design, y, w, family):
    """Find as many rows as possible that one direction puts at least 1 from the boundary."""
    columns, y = design[w > 0] - design[0], y[w > 0]
    columns = np.column_stack(
        [np.ones(len(y)), columns / np.maximum(np.abs(columns).max(0), 1e-99)]
    )
    side = (y == 1) * (family == "binomial") - 1.0 * (y == 0)
    m, p = columns.shape
    best = optimize.linprog(
        np.r_[np.zeros(p), -np.ones(m)],
        A_ub=np.hstack([-side[:, None] * columns, np.eye(m)]),
        b_ub=np.zeros(m),
        A_eq=np.hstack([(side == 0)[:, None] * columns, np.zeros((m, m))]),
        b_eq=np.zeros(m),
        bounds=[(None, None)] * p + [(0, 1)] * m,
    )
    return np.pad(best.x[p:] > 0.5, (0, len(w) - m))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "link", "count"), [("binomial", "logit", 1000), ("poisson", "log", 300)]
)
def test_the_verdict_and_the_rows_equal_a_linear_programs(family, link, count):
    rng = np.random.default_rng(0)
    data = [random_design(rng, family) for _ in range(count)]

    def fit(design, y, w):
        found = jaxreg.glm(design, y, family, link=link, weights=w)
        return found.separated, found.status, found.iterations

    rows, status, steps = jax.jit(jax.vmap(fit))(*map(np.stack, zip(*data, strict=True)))
    expected = np.array([separated_rows(*one, family) for one in data])
    assert 0.25 < expected.any(axis=1).mean() < 0.75
    np.testing.assert_array_equal((status & Status.SEPARATED) > 0, expected.any(axis=1))
    np.testing.assert_array_equal(rows, expected)
    # One design has an estimate that rests on chances below rounding, and must say so.
    stalled = (status & Status.NOT_CONVERGED) > 0
    assert stalled.sum() <= 1 and steps[expected.any(axis=1)].max() < 25


@pytest.mark.parametrize(
    ("y", "family", "sign"),
    [("split", "binomial", 1), ("none", "poisson", -1), ("none", "negative_binomial", -1)],
)
def test_a_perfect_level_is_named_and_the_rest_is_the_limit(y, family, sign):
    with pytest.warns(
        jaxreg.FitWarning, match=rf"estimate of g\[T.r\] \(to \{'-+'[sign > 0]}inf.*firth"
    ):
        fit = jaxreg.formula.fit(jaxreg.glm, f"{y} ~ a + b + g", FRAME, family)
    others = FRAME["g"] != "r"
    rest = jaxreg.glm(X[others, :3], FRAME[y][others], family)
    assert fit.status == Status.SEPARATED and list(fit.divergence) == [0, 0, 0, 0, sign]
    np.testing.assert_array_equal(fit.separated, ~others)
    for name in "coef", "stderr":
        close(getattr(fit, name), np.append(getattr(rest, name), np.nan))
    close([fit.deviance, fit.loglik], [rest.deviance, rest.loglik])
    close(fit.fitted[~others], FRAME[y][~others])
    with pytest.warns(jaxreg.FitWarning, match="cannot determine"):
        close(fit.predict(FRAME), np.where(others, fit.fitted, np.nan))
    assert "SEPARATED" in fit.summary()


def test_a_perfect_reference_level_takes_the_intercept_and_its_dummies():
    with pytest.warns(jaxreg.FitWarning, match="SEPARATED"):
        fit = jaxreg.glm(X, FRAME["count"] * (FRAME["g"] != "p"), "poisson")
    assert list(fit.divergence) == [-1, 0, 0, 1, 1]
    assert list(np.isnan(fit.profile_interval()).any(axis=1)) == [True, False, False, True, True]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("link", ["logit", "probit", "cloglog", "cauchit"])
def test_complete_separation_and_one_row_short_of_it(link, dtype):
    x = np.arange(30, dtype=dtype)
    with pytest.warns(jaxreg.FitWarning, match="30 of the responses"):
        fit = jaxreg.glm(x, x > 14, "binomial", link=link)
    assert np.isnan(fit.coef).all() and fit.deviance == 0 and fit.iterations <= 12
    assert fit.refit((x > 16) | (x == 14)).status == 0


@pytest.mark.slow
def test_a_separated_replicate_fails_in_studies_and_resamples():
    x = np.arange(8.0)
    fit = jaxreg.glm(x, [0, 0, 1, 0, 1, 0, 1, 1], "binomial")

    def replicate(key):
        y = fit.draw(key)
        refit = fit.fit_to(y, fit.weights)
        return {"y": y, "slope": refit.coef[1], "status": refit.status}

    found = jaxreg.simulate(replicate, KEY, 60)
    count = sum(np.all(np.diff(y) >= 0) or np.all(np.diff(y) <= 0) for y in np.asarray(found["y"]))
    summary = jaxreg.summarize(found)
    assert count > 5 and summary.flag_counts["SEPARATED"] == summary.failed["slope"] == count
    assert jaxreg.performance(found["slope"], fit.coef[1]).failed == count

    def deviance(x, y, weights):
        return jaxreg.glm(x, y, "binomial", weights=weights).deviance

    # A separated resample has a deviance of 0, which must not enter the interval.
    with pytest.warns(jaxreg.FitWarning) as caught:
        interval = jaxreg.bootstrap_interval(
            deviance, x, fit.y, key=KEY, replicates=199, method="percentile"
        )
    assert interval.low > 1 and f"SEPARATED {interval.failed}" in str(caught[0].message)
