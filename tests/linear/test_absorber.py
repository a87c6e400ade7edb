"""The projection on absorbed factors, against their dummies."""

import jax
import numpy as np
import pytest

from jaxreg._runtime import kernel
from jaxreg.linear.absorbed import _absorber
from jaxreg.linear.absorbed._absorber import Absorber, has_table
from jaxreg.linear.absorbed._factors import as_factors

N = 150


def designs():
    rng = np.random.default_rng(0)
    firm, year, age = rng.integers(0, 40, N), rng.integers(0, 6, N), rng.integers(0, 5, N)
    chain = rng.permutation(76)[np.arange(N) // 2], rng.permutation(76)[(np.arange(N) + 1) // 2]
    return {
        "one": (firm,),
        "crossed": (year, firm),
        "nested": (firm, firm // 4),
        "islands": (firm, year + 6 * (firm % 3)),
        "chain": chain,
        "three": (firm, year, firm // 8),
        "cohorts": (age, year, year - age),
    }


def project(factors, w, values):
    absorber = Absorber.of(factors, w, leverages=True)
    within = absorber.within(values)
    variances = absorber.variances() if has_table(factors) else None
    status = absorber.status | absorber.unconverged(values, within)
    return within, absorber.rank, absorber.known, variances, status


@pytest.mark.parametrize("iterative", [False, True])
@pytest.mark.parametrize("name", designs())
def test_the_projection_is_that_on_the_dummies(name, iterative, monkeypatch):
    if iterative:
        monkeypatch.setattr(_absorber, "MOST_LEVELS", 0)
    labels, rng = designs()[name], np.random.default_rng(1)
    w = rng.uniform(0.1, 3, N) * (rng.random(N) > 0.1)
    values = rng.normal(size=(N, 2)) + np.array([0, 1e4])
    D = np.column_stack([one[:, None] == np.unique(one) for one in labels]).astype(float)
    inverse = np.linalg.pinv(np.sqrt(w)[:, None] * D, 1e-10)
    estimable = np.abs(D @ inverse @ (np.sqrt(w)[:, None] * D) - D).max(axis=1) < 1e-8

    # A new function, as the limit is no part of a kernel's name.
    run = jax.jit(lambda *a: project(*a)) if iterative else kernel()(project)
    within, rank, known, variances, status = run(as_factors(labels, w), w, values)
    expected = values - D @ inverse @ (np.sqrt(w)[:, None] * values)
    assert status == 0
    np.testing.assert_array_equal(known, estimable)
    np.testing.assert_allclose(within, expected * estimable[:, None], atol=1e-8)
    # Beyond the table, only redundancies between two factors are seen.
    assert rank == np.linalg.matrix_rank(D[w > 0]) + (iterative and name == "cohorts")
    if not iterative:
        leverage = np.sum((D @ inverse) ** 2, axis=1)
        np.testing.assert_allclose(variances[estimable], leverage[estimable], rtol=1e-9)
