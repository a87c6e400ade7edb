import itertools

import jax
import numpy as np
import pytest
import statsmodels.api as sm

import jaxreg
from jaxreg import FitWarning, Status

MEASURES = ("cook", "mdffits", "covratio", "andrews_pregibon", "tatlidil")
X, Y = jaxreg.datasets.stackloss()
W = np.random.default_rng(0).uniform(0.5, 2, 21) * (np.arange(21) != 5)


def by_definition(X, y, w, rows):
    """Return the measures from the group's block of the hat matrix."""
    D, z, rows = np.sqrt(w)[:, None] * sm.add_constant(X), np.sqrt(w) * y, list(rows)
    n, p, m = np.sum(w > 0), D.shape[1], len(rows)
    C = np.linalg.inv(D.T @ D)
    e = z - D @ C @ D.T @ z
    room = np.eye(m) - D[rows] @ C @ D[rows].T
    u = np.linalg.solve(room, e[rows])
    change, rss, rest = C @ D[rows].T @ u, e @ e, e @ e - e[rows] @ u
    return {
        "cook": np.sum((D @ change) ** 2) / (p * rss / (n - p)),
        "mdffits": np.sum((np.delete(D, rows, 0) @ change) ** 2),
        "covratio": (rest / (n - m - p) / (rss / (n - p))) ** p / np.linalg.det(room),
        "andrews_pregibon": np.linalg.det(room) * rest / rss,
        "tatlidil": rest / rss,
        "dfbeta": change,
    }


def mask(rows, n=21):
    return np.isin(np.arange(n), rows)


@pytest.mark.parametrize(
    ("rows", "published"),
    [([16, 29], (0.357, 0.944)), ([16, 35], (0.369, 0.735)), ([16, 29, 35], (0.204, 0.727))],
)
def test_published_rent_groups(rows, published):
    fit = jaxreg.ols(*jaxreg.datasets.rent())
    group = jaxreg.group_influence(fit, mask(np.array(rows) - 1, 56))
    np.testing.assert_allclose([group.andrews_pregibon, group.tatlidil], published, atol=1e-3)


def test_measures_and_mean_shift_test():
    group = jaxreg.group_influence(jaxreg.ols(X, Y, weights=W), [20, 0, 5, 3])
    for name, value in by_definition(X, Y, W, [0, 3, 20]).items():
        np.testing.assert_allclose(getattr(group, name), value, 1e-8, err_msg=name)
    design = np.column_stack([sm.add_constant(X), np.eye(21)[:, [0, 3, 20]]])[W > 0]
    test = sm.WLS(Y[W > 0], design, W[W > 0]).fit().f_test(np.eye(7)[4:])
    np.testing.assert_allclose([group.fvalue, group.pvalue], [test.fvalue, test.pvalue], 1e-8)
    assert group.size == 3


def test_gross_outlier_and_units():
    y = Y + 1e9 * mask([2])
    group = jaxreg.group_influence(jaxreg.ols(X * [1e8, 1, 1e-8], y), [0, 2, 3, 20])
    rest = sm.OLS(Y[~mask([0, 2, 3, 20])], sm.add_constant(X)[~mask([0, 2, 3, 20])]).fit()
    np.testing.assert_allclose(group.deleted_scale, np.sqrt(rest.scale), 1e-10)


def test_aliased_column_gives_the_reduced_model():
    with pytest.warns(FitWarning, match="RANK_DEFICIENT"):
        fit = jaxreg.ols(X[:, [0, 0, 1]], Y)
    group = jaxreg.group_influence(fit, [0, 2, 3, 20])
    expected = by_definition(X[:, :2], Y, np.ones(21), [0, 2, 3, 20])
    for name in MEASURES:
        np.testing.assert_allclose(getattr(group, name), expected[name], 1e-8, err_msg=name)


def test_a_group_that_holds_a_whole_category():
    fit = jaxreg.ols(np.column_stack([X[:, :2], mask([4, 9])]), Y)
    with pytest.warns(FitWarning, match="DEGENERATE"):
        assert np.isnan(jaxreg.group_influence(fit, [4, 9, 1, 2]).cook)
    with pytest.warns(FitWarning, match="19 groups were skipped"):
        assert np.isfinite(jaxreg.influential_groups(fit, 3).cook).all()


@pytest.mark.parametrize("by", MEASURES)
def test_exhaustive_search_against_brute_force(by):
    groups = list(itertools.combinations(np.flatnonzero(W), 3))
    values = np.array([by_definition(X, Y, W, rows)[by] for rows in groups])
    rank = {"covratio": -np.abs(np.log(values)), "cook": -values, "mdffits": -values}
    best = np.argsort(rank.get(by, values))[:10]
    found = jaxreg.influential_groups(jaxreg.ols(X, Y, weights=W), 3, by=by)
    np.testing.assert_array_equal(found.rows, np.array(groups)[best])
    np.testing.assert_allclose(getattr(found, by), values[best], 1e-8)


@pytest.mark.slow
def test_greedy_and_chunked_searches_find_planted_rows():
    # Eight rows of 21 take several chunks.
    planted = [1, 4, 7, 10, 13, 16, 19, 20]
    y = X @ [1, 2, 3] + np.random.default_rng(0).normal(size=21) / 100
    y[planted] += [9, -8, 7, -6, 5, -4, 3, -2]
    fit = jaxreg.ols(X, y)
    for method in ("exhaustive", "greedy"):
        found = jaxreg.influential_groups(fit, 8, by="tatlidil", method=method)
        assert found.rows[0].tolist() == planted
        assert len(set(map(tuple, found.rows.tolist()))) == 10


def test_single_rows_and_fewer_groups_than_asked_for():
    found = jaxreg.influential_groups(jaxreg.ols(X, Y), 1, top=23)
    cook = sm.OLS(Y, sm.add_constant(X)).fit().get_influence().cooks_distance[0]
    np.testing.assert_allclose(found.cook, [*np.sort(cook)[::-1], np.nan, np.nan], 1e-8)
    assert found.rows[-2:].tolist() == [[-1], [-1]]


def test_refusals():
    fit = jaxreg.ols(*jaxreg.datasets.rent())
    with pytest.raises(ValueError, match="limit of 100,000,000.*greedy"):
        jaxreg.influential_groups(fit, 10)
    for rows, words in [([56], "0 to 55"), ([1, 1], "twice"), ([], "empty"), ([0.5], "integer")]:
        with pytest.raises(ValueError, match=words):
            jaxreg.group_influence(fit, rows)
    with pytest.raises(TypeError, match="jaxreg.ols"):
        jaxreg.group_influence(X, [0])
    small = jaxreg.ols(X, Y)
    status = jax.jit(jax.vmap(lambda rows: jaxreg.group_influence(small, rows).status))
    assert status(np.array([[0, 1], [0, 21], [-1, 3]])).tolist() == [0, *[Status.INVALID_INPUT] * 2]
