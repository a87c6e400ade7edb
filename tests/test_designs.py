import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jaxreg import designs

KEY = jax.random.key(0)
LAWS = {
    "normal": stats.norm(),
    "t": stats.t(5),
    "laplace": stats.laplace(),
    "uniform": stats.uniform(),
    "exponential": stats.expon(),
    "chisquare": stats.chi2(5),
    "lognormal": stats.lognorm(1),
}


@pytest.mark.parametrize("name", LAWS)
def test_errors_are_scipys_laws_standardised(name):
    draws, law = np.asarray(designs.errors(KEY, 20_000, name)), LAWS[name]
    assert stats.kstest(draws * law.std() + law.mean(), law.cdf).pvalue > 0.01


def test_regressors_have_their_correlations():
    want = 0.6 ** np.abs(np.subtract.outer(range(4), range(4)))
    equal = np.where(np.eye(4), 1, -0.2)
    for matrix, given, options in [
        (want, 0.6, {"structure": "ar1"}),
        (want, want, {}),
        (equal, -0.2, {}),
    ]:
        assert_allclose(
            np.cov(designs.regressors(KEY, 20_000, 4, given, **options).T), matrix, atol=0.03
        )


def test_dependent_errors_have_their_covariances():
    panel = designs.serial_errors(KEY, (20_000, 4), -0.5)
    assert_allclose(
        np.cov(panel.T), (-0.5) ** np.abs(np.subtract.outer(range(4), range(4))), atol=0.03
    )
    pairs = designs.clustered_errors(KEY, np.arange(40_000) // 2, 0.3).reshape(-1, 4)
    assert_allclose(np.cov(pairs.T), np.kron(np.eye(2), [[1, 0.3], [0.3, 1]]), atol=0.04)


@pytest.mark.parametrize("form, ratio", [("linear", 7 / 3), ("exponential", np.e**2), ("power", 9)])
def test_spreads_have_mean_square_1(form, ratio):
    sd = designs.spread([1.0, 3.0], 2.0, form)
    assert_allclose([sd[1] / sd[0], np.mean(sd**2)], [ratio, 1])


def test_contamination_batches_and_marks_its_rows():
    X, y = np.zeros((40, 2)), np.zeros(40)
    plant = jax.vmap(lambda share: designs.contaminate(KEY, X, y, share, shift=-5, leverage=[3, 0]))
    found = plant(np.array([0, 0.1, 0.25, 2]))
    assert found.planted.sum(axis=1).tolist() == [0, 4, 10, 0] and np.isnan(found.y[3]).all()
    assert not np.any(found.planted[1] & ~found.planted[2])
    assert_allclose(
        np.dstack([found.X, found.y])[:3], found.planted[:3, :, None] * np.array([3, 0, -5])
    )


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: designs.errors(KEY, 5, "t", df=2), "df must be"),
        (lambda: designs.regressors(KEY, 5, 3, -0.6), "correlation must be"),
        (lambda: designs.regressors(KEY, 5, 2, [[1, 2], [2, 1]]), "semidefinite"),
        (lambda: designs.serial_errors(KEY, 5, 1), "rho must be"),
    ],
)
def test_bad_parameters_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
