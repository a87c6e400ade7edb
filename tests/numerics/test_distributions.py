import jax
import numpy as np
import pytest
from scipy import stats

from jaxreg._numerics import distributions as d

TAILS = np.array([1e-30, 1e-12, 1e-5, 0.01, 0.2, 0.45, 0.5, 0.7, 0.99])[:, None]
DF = np.array([1, 2, 3.7, 10, 47, 1e3, 1e5, 1e7])[None]
FAMILIES = {
    "t": (stats.t, d.t_sf, d.t_isf, (DF,)),
    "chi2": (stats.chi2, d.chi2_sf, d.chi2_isf, (DF,)),
    "f-small": (stats.f, d.f_sf, d.f_isf, (0 * DF + 3, DF + 1)),
    "f-large": (stats.f, d.f_sf, d.f_isf, (DF, DF[:, ::-1] + 4)),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_tails_and_quantiles_match_scipy(family):
    reference, sf, isf, df = FAMILIES[family]
    x = np.asarray(isf(TAILS, *df))
    np.testing.assert_allclose(reference.sf(x, *df), TAILS + 0 * x, rtol=1e-9)
    np.testing.assert_allclose(sf(x, *df), TAILS + 0 * x, rtol=1e-10)


@pytest.mark.parametrize("family", FAMILIES)
def test_float32_holds_at_ten_million_degrees_of_freedom(family):
    reference, sf, isf, df = FAMILIES[family]
    df = [np.float32(one) for one in df]
    wide = [np.float64(one) for one in df]
    x = np.asarray(isf(np.float32(TAILS[1:]), *df))
    assert x.dtype == np.float32
    np.testing.assert_allclose(x, isf(TAILS[1:], *wide), rtol=2e-5, atol=1e-6)
    np.testing.assert_allclose(sf(x, *df), reference.sf(np.float64(x), *wide), rtol=5e-5)


def test_lower_tails():
    p, df = TAILS[1:], DF[:, :6]
    np.testing.assert_allclose(d.chi2_cdf(stats.chi2.ppf(p, df), df), p + 0 * df, rtol=1e-9)
    np.testing.assert_allclose(stats.f.cdf(d.f_ppf(p, 4, df), 4, df), p + 0 * df, rtol=1e-8)


def test_edges():
    x = np.array([-np.inf, 0, np.inf, np.nan])
    np.testing.assert_array_equal(d.t_sf(x, 5), [1, 0.5, 0, np.nan])
    np.testing.assert_array_equal(d.chi2_sf(x, 5), [1, 1, 0, np.nan])
    np.testing.assert_array_equal(
        d.t_isf(np.array([0, 0.5, 1, 2]), 5), [np.inf, 0, -np.inf, np.nan]
    )
    assert np.isnan(d.t_sf(x, 0)).all()


@pytest.mark.parametrize("x", [0.0, 0.3, -1.0, 2.5])
def test_derivatives(x):
    slope, by_df = jax.grad(d.t_sf, (0, 1))(x, 7.0)
    np.testing.assert_allclose(slope, -stats.t.pdf(x, 7), rtol=1e-9)
    expected = (stats.t.sf(x, 7 + 1e-4) - stats.t.sf(x, 7 - 1e-4)) / 2e-4
    np.testing.assert_allclose(by_df, expected, atol=1e-9)


def test_the_t_tail_equals_its_closed_forms_at_any_distance():
    x = np.geomspace(1e-20, 1e140, 300)
    np.testing.assert_allclose(d.t_sf(x, 1), np.arctan2(1, x) / np.pi, rtol=2e-13)
    root = np.sqrt(2 + x * x)
    np.testing.assert_allclose(d.t_sf(x, 2), 1 / (root * (root + x)), rtol=2e-13)
    np.testing.assert_allclose(d.t_sf(x[:40], np.inf), stats.norm.sf(x[:40]), rtol=2e-13)


def test_the_normal_distribution():
    p = np.r_[0, np.geomspace(1e-300, 0.4, 200), 0.5, 0.9, 1 - 1e-12, 1, 2]
    x = np.asarray(d.normal_ppf(p))
    np.testing.assert_allclose(x, stats.norm.ppf(p), rtol=1e-14)
    np.testing.assert_allclose(d.normal_cdf(x[:-1]), p[:-1], rtol=1e-12)
    np.testing.assert_allclose(d.normal_ppf(np.float32(p[185:203])), x[185:203], rtol=2e-6)
    for at in (0.01, 0.5, 0.8):
        np.testing.assert_allclose(
            jax.grad(d.normal_ppf)(at), 1 / stats.norm.pdf(stats.norm.ppf(at))
        )
