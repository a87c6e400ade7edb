import itertools

import jax
import numpy as np
import pytest

from jaxreg.robust.breakdown._subsets import elemental_fits

pytestmark = pytest.mark.slow

draw = jax.jit(lambda u, y, present: elemental_fits(jax.random.key(0), u, y, present, 2000))


def data():
    rng = np.random.default_rng(0)
    return rng.normal(size=(40, 4)), rng.normal(size=40), np.ones(40, bool)


def test_rare_dummies_still_give_full_rank_and_the_fit_through_the_rows():
    u, y, present = data()
    u[:, 2], u[:, 3] = np.arange(40) == 7, np.arange(40) > 36
    rows, coef, valid = map(np.asarray, draw(u, y, present))
    assert valid.all()
    np.testing.assert_allclose(coef.T, np.linalg.solve(u[rows.T], y[rows.T, None])[..., 0], 1e-6)


def test_rows_are_drawn_evenly():
    counts = np.bincount(np.ravel(draw(*data()).rows))
    assert np.sum((counts - 200) ** 2 / 200) < 72  # The 0.999 quantile of chi-square(39).


def test_few_subsets_are_all_listed_also_with_an_aliased_column():
    u, y, present = data()
    u[:, 1], present[::2] = 0, False
    rows = np.asarray(draw(u, y, present).rows)
    assert (rows[3] == 40).all()
    expected = set(itertools.combinations(range(1, 40, 2), 3))
    assert {tuple(sorted(subset)) for subset in rows[:3].T} == expected


def test_an_absent_row_equals_a_deleted_one():
    u, y, present = data()
    present[[3, 20]] = False
    kept = np.flatnonzero(present)
    deleted = draw(u[kept], y[kept], present[kept])
    np.testing.assert_array_equal(draw(u, y, present).rows, kept[deleted.rows])
