"""The engine runs a function as it is at the call, and compiles only what is new."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxreg
from jaxreg._runtime import cache
from tests.compilations import compilations

KEY, ROWS = jax.random.key(0), np.arange(6.0)
ENTRIES = {
    "simulate": lambda f: jaxreg.simulate(f, KEY, 6, chunk_size=2),
    "reduced": lambda f: jaxreg.simulate(f, KEY, 6, reduce=True).mean,
    "grid": lambda f: jaxreg.simulate_grid(f, KEY, 6, {"a": [1.0]})["mean"],
    "loo": lambda f: jaxreg.loo(f, ROWS),
    "kfold": lambda f: jaxreg.kfold(f, ROWS, key=KEY, folds=2),
    "bootstrap": lambda f: jaxreg.bootstrap(f, ROWS, key=KEY, replicates=4),
}


@pytest.mark.parametrize("entry", ENTRIES)
def test_edited_arrays_and_rebound_names_take_effect(entry):
    values, n = np.ones(300), 3

    def fn(*args, **kwargs):
        # The array enters both as a traced constant and through NumPy.
        return jnp.sum(values) + values[0] + jnp.ones(n).sum()

    np.testing.assert_allclose(ENTRIES[entry](fn), 304)
    values *= 2
    np.testing.assert_allclose(ENTRIES[entry](fn), 605)
    n = 5
    np.testing.assert_allclose(ENTRIES[entry](fn), 607)


def study(X):
    def replicate(key):
        y = jax.lax.scan(lambda s, e: (s / 2 + e,) * 2, 0.0, jax.random.normal(key, (6,)))[1]
        return jax.nn.relu(jaxreg.ols(X, y).coef)

    return jaxreg.simulate(replicate, KEY, 20, chunk_size=4)


@pytest.mark.slow
def test_an_equal_new_function_compiles_nothing_until_caches_are_cleared():
    first = study(ROWS)
    with compilations() as events:
        second = study(2 * ROWS)
    assert not events
    np.testing.assert_allclose(second, np.asarray(first) / [1, 2], atol=1e-14)
    before = weakref.ref(cache.caches())
    jax.clear_caches()
    gc.collect()
    assert before() is None
    with compilations() as events:
        study(ROWS)
    assert events


def test_functions_that_differ_only_in_a_derivative_rule_are_told_apart():
    def slope(factor):
        same = jax.custom_jvp(lambda x: x)
        same.defjvp(lambda x, dx: (x[0], factor * dx[0]))
        return jax.grad(lambda x: jaxreg.batch(same)(x).sum())(ROWS)[0]

    assert (slope(2.0), slope(3.0)) == (2, 3)


def test_batch_keeps_all_of_what_it_first_saw():
    values = np.ones(300)
    run = jaxreg.batch(lambda x: x + jnp.sum(values) + values[0], chunk_size=2)
    first = run(ROWS)
    values *= 2
    np.testing.assert_array_equal(run(ROWS), first)
    np.testing.assert_array_equal(run(ROWS[:5]), first[:5])
    jax.clear_caches()
    np.testing.assert_array_equal(run(ROWS), ROWS + 602)


def test_the_caches_are_bounded():
    programs = cache.caches().programs
    for n in range(programs.size + 3):
        jax.eval_shape(lambda n=n: jaxreg.simulate(lambda key: jnp.ones(n), KEY, 2))
    assert len(programs.values) == programs.size
