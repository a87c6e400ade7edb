"""A fit that is not Gaussian gets right answers from the protocol, or a refusal."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jaxreg
from jaxreg import extend, plot
from tests.model.poisson import PoissonFit, poisson

RNG = np.random.default_rng(1)
X = RNG.normal(size=(60, 1))
Y = RNG.poisson(np.exp(3 + 0.5 * X[:, 0])) * 1.0
THEIRS = sm.GLM(Y, sm.add_constant(X), sm.families.Poisson()).fit(tol=1e-13)


class Bare(extend.InferenceFit):
    """It states no link, residuals or scores."""

    def fit_to(self, y, weights):
        return like(Bare, poisson(self.X, y, weights=weights))

    def predict(self, X):
        return jnp.exp(super().predict(X))


class WithScores(Bare):
    def scores(self):
        return (self.weights * self.residuals)[:, None] * extend.with_intercept(self.X, True)

    def bread(self):
        design = extend.with_intercept(self.X, True)
        return jnp.linalg.inv((design * (self.weights * self.fitted)[:, None]).T @ design)


def like(kind, fit: PoissonFit):
    return kind(**{name: value for name, value in vars(fit).items() if name != "labels"})


def test_limits_are_those_of_the_mean():
    fit, want = poisson(X, Y), THEIRS.get_prediction([[1, -1.0], [1, 2]])
    frame = fit.predict_frame(np.array([[-1.0], [2]]), level=0.95, kind="confidence")
    assert_allclose(frame, np.column_stack([want.predicted, want.conf_int()]), rtol=1e-6)
    on_link = fit.predict_interval([-1.0, 2], kind="confidence", scale="link")
    assert_allclose(np.exp(on_link), want.conf_int(), rtol=1e-6)


def test_plots_and_checks_use_the_standardised_residuals():
    fit = poisson(X, Y)
    drawn = np.concatenate([one.get_offsets()[:, 1] for one in plot.residuals(fit).collections])
    assert_allclose(np.sort(drawn), np.sort(THEIRS.resid_pearson), atol=1e-5)
    want = jaxreg.checks.jarque_bera(THEIRS.resid_pearson).statistic
    assert_allclose(jaxreg.checks.jarque_bera(fit).statistic, want, rtol=1e-5)


def test_a_fit_that_states_nothing_is_refused():
    fit = like(Bare, poisson(X, Y))
    with pytest.raises(TypeError, match="no inverse_link"):
        fit.predict_frame(X, level=0.95, kind="confidence")
    with pytest.warns(UserWarning, match="those of b0"):
        fit.predict_interval(X, kind="confidence")
    with pytest.raises(TypeError, match="no scores"):
        fit.with_covariance("HC0")
    with pytest.raises(TypeError, match="standardized_residuals"):
        jaxreg.checks.jarque_bera(fit)
    assert plot.residuals(fit).get_ylabel() == "Residual"


@pytest.mark.slow
def test_leverages_are_not_those_of_least_squares():
    fit, want = poisson(X, Y), THEIRS.get_influence().hat_matrix_diag
    assert_allclose(jaxreg.influence(fit).leverage, want, rtol=1e-5)
    assert_allclose(jaxreg.influence(like(Bare, fit)).leverage, want, rtol=1e-5)
    assert_allclose(
        like(WithScores, fit).with_covariance("HC3").cov, fit.with_covariance("HC3").cov, rtol=1e-5
    )


@pytest.mark.slow
def test_a_rough_step_is_no_silent_default(monkeypatch):
    fit = jaxreg.lts(*jaxreg.datasets.stackloss(), key=jax.random.key(0))
    assert jax.eval_shape(jaxreg.influence, fit).exact
    assert not jaxreg.influence(fit, one_step=True).exact
    monkeypatch.setattr(type(fit), "refit_rows", 20)
    with pytest.warns(jaxreg.FitWarning, match="far from true deletion"):
        assert not jaxreg.influence(fit).exact


def test_a_summary_lists_the_most_influential_rows():
    result = jaxreg.influence(jaxreg.ols(X, np.where(np.arange(60) == 41, 500, Y)))
    table = str(result.summary()).split("The largest by cook")[1]
    assert [line.split()[0] for line in table.splitlines() if line.strip()[:1].isdigit()][0] == "41"
