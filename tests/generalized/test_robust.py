import numpy as np
import pytest
from scipy import stats

import jaxreg
from jaxreg.generalized._clipped import clipped_moments
from tests.generalized.data import FRAME, OFFSET, R, X, close

CALLS = {
    "dirty": ("dirty", "poisson", {"offset": OFFSET}),
    "hat": ("dirty", "poisson", {"k": 1.6, "x_weights": "hat"}),
    "large": ("large", "poisson", {}),
    "binary": ("binary", "binomial", {}),
    "share": ("share", "binomial", {"link": "probit", "weights": FRAME["trials"]}),
    "of_many": ("of_many", "binomial", {"weights": FRAME["many"]}),
}


@pytest.mark.parametrize("name", CALLS)
def test_fits_equal_those_of_glmrob(name):
    y, family, options = CALLS[name]
    fit = jaxreg.robust_glm(X, FRAME[y], family, **options)
    for field, expected in R["robust"][name].items():
        close(getattr(fit, field), expected)
    assert np.max(np.abs(np.sum(fit.scores(), axis=0))) < 1e-7 and "Robust" in fit.summary()


@pytest.mark.parametrize("k", [0.3, 1.345, 12.0])
def test_the_moments_equal_sums_over_all_counts(k):
    laws = [(stats.poisson(mean), 0) for mean in (1e-4, 0.7, 9, 90, 5e4, 3e6)]
    laws += [(stats.binom(n, p), p) for n, p in ((1, 0.5), (7, 0.1), (900, 0.4), (10**7, 0.2))]
    expected = []
    for law, _ in laws:
        counts = np.arange(
            max(law.mean() - 15 * law.std(), 0) // 1, law.mean() + 15 * law.std() + 30
        )
        r = (counts - law.mean()) / law.std()
        psi = np.clip(r, -k, k)
        expected.append(law.pmf(counts) @ np.column_stack([psi, psi * r, psi * psi]))
    means, shares = np.array([(law.mean(), share) for law, share in laws]).T
    errors = np.abs(np.column_stack(clipped_moments(means, shares, np.float64(k))) - expected)
    assert np.all(errors.max(axis=1) < np.where(means > 1e6, 2e-7, 1e-9))


def test_a_gross_count_has_a_bounded_pull_and_a_large_k_is_the_plain_fit():
    y = FRAME["count"] * 1.0
    fits = [
        jaxreg.robust_glm(X, np.where(np.arange(60) == 4, v, y), "poisson") for v in (200, 99999)
    ]
    close(fits[1].coef, fits[0].coef)
    plain, wide = jaxreg.glm(X, y, "poisson"), jaxreg.robust_glm(X, y, "poisson", k=30)
    close(wide.coef, plain.coef)
    close(wide.stderr, plain.stderr)


def test_a_weight_is_an_exposure():
    y, t = FRAME["dirty"], FRAME["t"]
    rates = jaxreg.robust_glm(X, y / t, "poisson", weights=t)
    close(rates.coef, R["robust"]["dirty"]["coef"])


def test_separation_and_bad_input():
    with pytest.warns(jaxreg.FitWarning, match="SEPARATED.*x3"):
        fit = jaxreg.robust_glm(X, FRAME["none"], "poisson")
    others = FRAME["g"] != "r"
    close(fit.coef[:4], jaxreg.robust_glm(X[others, :3], FRAME["none"][others], "poisson").coef)
    for family, options, message in [
        ("gamma", {}, "family must be"),
        ("binomial", {"weights": FRAME["w"]}, "whole numbers of trials"),
        ("poisson", {"x_weights": -FRAME["w"]}, "x_weights is -"),
        ("poisson", {"k": 0}, "k must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            jaxreg.robust_glm(X, FRAME["share"] / 2 + 0.1, family, **options)
