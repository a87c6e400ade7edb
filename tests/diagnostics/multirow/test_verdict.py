"""The verdict of a forward search."""

import jax
import numpy as np
import pytest

import jaxreg
from tests.contract.case import regression

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)
X, Y = regression(np.random.default_rng(0))


def test_the_forward_verdict_finds_a_group_and_holds_its_level():
    def verdict(key, shift):
        y = jax.random.normal(key, (24,)) + shift * (np.arange(24) < 4)
        search = jaxreg.forward_search(X, y, key, starts=50)
        return jaxreg.forward_verdict(
            search, jax.random.fold_in(key, 1), replicates=19, level=0.1
        ).outliers

    found = jaxreg.simulate(
        lambda key: jax.vmap(verdict, (None, 0))(key, np.array([0.0, 12])), KEY, 300
    )
    assert 0.05 < np.mean(np.any(found[:, 0], axis=1)) < 0.15
    assert np.mean(np.all(found[:, 1] == (np.arange(24) < 4), axis=1)) > 0.85
