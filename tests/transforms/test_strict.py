"""Under JAX's strict checks, the engine and the members of a fit work, and give the same."""

import contextlib
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxreg
from tests.diagnostics.test_every_fit import FITS, KEY, W, X, Y

pytestmark = pytest.mark.slow

EVEN, UNEVEN = np.arange(24) % 6, np.arange(24) % 7


@contextlib.contextmanager
def strictly():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        with jax.debug_nans(True):
            yield


def mean(y, weights):
    return jnp.sum(weights * y) / jnp.sum(weights)


def interval(*arguments, **options):
    return jaxreg.bootstrap_interval(*arguments, key=KEY, replicates=30, **options).low


def two_methods(y):
    estimates = {"a": y, "b": y * y}
    return jaxreg.performance(estimates, 1.0, stderr=jnp.abs(y), df=5, status=EVEN // 5).value


ENGINE = {
    "loo": lambda y: jaxreg.loo(mean, y, clusters=UNEVEN),
    "kfold": lambda y: jaxreg.kfold(mean, y, key=KEY, folds=3, weights=W),
    "kfold of clusters": lambda y: jaxreg.kfold(mean, y, key=KEY, folds=3, clusters=UNEVEN),
    "bootstrap": lambda y: jaxreg.bootstrap(mean, y, key=KEY, replicates=5, weights=W),
    "of clusters": lambda y: jaxreg.bootstrap(mean, y, key=KEY, replicates=5, clusters=UNEVEN),
    "interval": lambda y: interval(jnp.mean, y),
    "weighted interval": lambda y: interval(mean, y, weights=W, clusters=EVEN),
    "residual interval": lambda y: interval(lambda fit: fit.coef, jaxreg.ols(X, y)),
    "reduce": lambda y: jaxreg.simulate(lambda k: jax.random.choice(k, y), KEY, 9, reduce=True),
    "batch": lambda y: jaxreg.batch(jnp.sin, chunk_size=5)(y),
    "summarize": lambda y: jaxreg.summarize({"y": y, "count": EVEN}, status=EVEN // 5),
    "performance": two_methods,
}


@pytest.mark.parametrize("name", ENGINE)
def test_the_engine(name):
    expected = jax.tree.leaves(ENGINE[name](Y))
    with strictly():
        runs = ENGINE[name](Y), jax.jit(ENGINE[name])(Y)
    for run in runs:
        for found, wanted in zip(jax.tree.leaves(run), expected, strict=True):
            np.testing.assert_allclose(found, wanted, 1e-10, 1e-12)


def test_the_users_function_stays_under_the_users_settings():
    with strictly(), pytest.raises(jax.dtypes.TypePromotionError):
        jaxreg.bootstrap(lambda y: y * jnp.arange(24), Y, key=KEY, replicates=5)


def members(fit):
    """Read every public property, and call the methods that give arrays."""
    names = [name for name, _ in inspect.getmembers(type(fit), inspect.isdatadescriptor)]
    found = [getattr(fit, name) for name in names if name[0] != "_" and name != "labels"]
    found += [fit.conf_int()] if hasattr(fit, "conf_int") else []
    found += [fit.refit(weights=W).status, fit.draw(KEY)]
    return [leaf for leaf in jax.tree.leaves(found) if isinstance(leaf, jax.Array)]


@pytest.mark.parametrize("name", ["ols", "ridge", "huber", "lts", "gls", "sur", "smooth"])
def test_the_members_of_a_fit(name):
    fit = FITS[name](W)
    expected = jax.eval_shape(lambda fit: members(fit), fit)
    with strictly():
        assert jax.eval_shape(lambda fit: members(fit), fit) == expected
