"""Methods under a user's own transforms, at XLA's defaults: ``python sweep.py name [arguments]``.

A crash or a hang here takes the process with it, so test_sweep.py runs each check as a child.
"""

import os
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np

import jaxreg
from jaxreg import checks

COUNT = 4


def key():
    return jax.random.key(0)


def spline(X, y):
    return jaxreg.smooth(X[:, 0], y, jaxreg.SmoothingSpline("gcv")).fitted


def mixed(X, y):
    return jaxreg.mixed_model(X, y, np.eye(4)[np.arange(len(y)) % 4]).coef


def cone(X, y):
    unit = np.eye(X.shape[1] + 1)[-1]
    return jaxreg.solvers.cone_program(unit, [(jnp.pad(X, ((0, 0), (0, 1))), y, unit, 0.0)]).x


METHODS = {
    "influence": lambda X, y: jaxreg.influence(jaxreg.ols(X, y)).cook,
    "huber": lambda X, y: jaxreg.huber(X, y).coef,
    "ridge": lambda X, y: jaxreg.ridge(X, y, "gcv").coef,
    "lasso": lambda X, y: jaxreg.lasso(X, y, 0.1).coef,
    "lts": lambda X, y: jaxreg.lts(X, y, key=key()).coef,
    "mcd": lambda X, y: jaxreg.mcd(jnp.column_stack([X, y]), key=key()).location,
    "mm": lambda X, y: jaxreg.mm_estimate(X, y, key=key()).coef,
    "spline": spline,
    "local": lambda X, y: jaxreg.smooth(X[:, 0], y, jaxreg.LocalPolynomial(1.0)).fitted,
    "mixed": mixed,
    "gls": lambda X, y: jaxreg.gls(X, y, np.eye(len(y)) + 0.1).coef,
    "sur": lambda X, y: jaxreg.sur([X, X[:, 0]], jnp.stack([y, y * y], 1)).coef[0],
    "durbin_watson": lambda X, y: checks.durbin_watson(jaxreg.ols(X, y)).pvalue,
    "forward": lambda X, y: jaxreg.forward_search(X, y, key=key()).coef[-1],
    "cone": cone,
}


def data(n, k, count=COUNT):
    rng = np.random.default_rng(n)
    X = rng.normal(size=(count, n, k))
    return X, X.sum(2) + rng.normal(size=(count, n))


def closed(f, X, y):
    return [jax.jit(lambda y: f(X[0], y))(y[0])]


def all_closed(f, X, y):
    return [jax.jit(lambda: f(X[0], y[0]))()]


def shared(f, X, y):
    return jax.jit(jax.vmap(lambda y: f(X[0], y)))(y)[:1]


def vmap_of_vmap(f, X, y):
    return jax.jit(jax.vmap(jax.vmap(f)))(X[None], y[None])[0]


def in_scan(f, X, y):
    return jax.jit(lambda *both: jax.lax.scan(lambda _, one: (_, f(*one)), 0, both)[1])(X, y)


def vmap_of_grad(f, X, y):
    slopes, values = jax.jit(jax.vmap(jax.grad(lambda X, y: _total(f(X, y)), 1, True)))(X, y)
    assert np.isfinite(slopes).all() and np.any(slopes)
    return values


def _total(values):
    return jnp.sum(values**2), values


def shard_map(f, X, y):
    rows = jax.P("i")
    with jax.set_mesh(jax.make_mesh((2,), ("i",))):
        mapped = jax.shard_map(jax.vmap(f), in_specs=rows, out_specs=rows)
        return jax.jit(mapped)(*jax.device_put((X, y), rows))


def explicit(f, X, y):
    with jax.set_mesh(jax.make_mesh((2,), ("i",))):
        return jax.jit(jax.vmap(f))(*jax.device_put((X, y), jax.P("i")))


def strict(f, X, y):
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        with jax.debug_nans(True):
            return [jax.grad(lambda y: _total(f(X[0], y)), has_aux=True)(y[0])[1]]


def nested(method, nesting, n, k):
    """Compare a nesting with eager calls, whose code is optimised less to save time."""
    X, y = data(int(n), int(k))
    found = np.asarray(globals()[nesting](METHODS[method], X, y))
    jax.config.update("jax_disable_most_optimizations", True)
    for i, values in enumerate(found):
        np.testing.assert_allclose(values, METHODS[method](X[i], y[i]), 1e-6, 1e-8)


def at_once():
    """Large batched factorisations side by side, which block each other unless taken in turn."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    X, y = data(60, 20, 500)

    def two(X, y):
        return jaxreg.ols(X, y).coef, jaxreg.ridge(X, y, "gcv").coef

    for run in (jax.jit(jax.vmap(two)), jaxreg.batch(two, chunk_size=250)):
        run(X, y)
        with ThreadPoolExecutor(3) as pool:
            runs = list(pool.map(lambda _, run=run: np.asarray(run(X, y)[0]), range(9)))
        expected = np.linalg.lstsq(np.c_[np.ones(60), X[-1]], y[-1])[0]
        np.testing.assert_allclose([coef[-1] for coef in runs], [expected] * 9, atol=1e-10)


def engine_on_mesh(kind):
    """The engine, plain and jitted, on data and constants that lie on the user's mesh."""
    jax.config.update("jax_disable_most_optimizations", True)
    X, y = data(8, 2)
    expected = np.array([np.linalg.lstsq(np.c_[np.ones(8), X[0]], row)[0] for row in y])

    def coef(X, y, weights=None):
        return jaxreg.ols(X, y, weights=weights).coef

    def study(X, **options):
        return jaxreg.simulate(lambda k: coef(X, jax.random.normal(k, (8,))), key(), 9, **options)

    draws, refits = np.asarray(study(X[0])), np.asarray(jaxreg.loo(coef, X[0], y[0]))
    mesh = jax.make_mesh((2,), ("i",), (jax.sharding.AxisType[kind],))
    with jax.set_mesh(mesh):
        design, responses = jnp.asarray(X[0]), jax.device_put(y, jax.P("i"))
        batched = jaxreg.batch(coef, in_axes=(None, 0), mesh=mesh)
        inner = jaxreg.batch(coef, in_axes=(None, 0), chunk_size=1)
        mapped = jax.shard_map(inner, in_specs=(jax.P(), jax.P("i")), out_specs=jax.P("i"))
        for run in (batched, jax.jit(batched), jax.jit(mapped)):
            np.testing.assert_allclose(run(design, responses), expected, atol=1e-12)
        np.testing.assert_allclose(study(X[0]), draws, atol=1e-12)
        np.testing.assert_allclose(study(design, reduce=True).mean, draws.mean(0), atol=1e-12)
        # One output depends on the mesh, and the other does not.
        both = jaxreg.simulate(lambda k: (design[0, 0], jax.random.normal(k)), key(), 3)
        np.testing.assert_allclose(both[0], [X[0, 0, 0]] * 3)
        assert len(set(np.asarray(both[1]))) == 3
        rows = jax.device_put(y[0], jax.P("i"))
        np.testing.assert_allclose(jaxreg.loo(coef, design, rows), refits, atol=1e-12)


def without_jit():
    """A penalised fit has NaN standard errors by design, which is no fault to trap."""
    X, y = (array[0] for array in data(12, 2))
    with jax.debug_nans(True):
        expected = jaxreg.huber(X, y, l2=0.1).coef
        with jax.disable_jit():
            np.testing.assert_allclose(jaxreg.huber(X, y, l2=0.1).coef, expected)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if {"shard_map", "explicit", "engine_on_mesh"} & set(sys.argv):
        jax.config.update("jax_num_cpu_devices", 2)
    globals()[sys.argv[1]](*sys.argv[2:])
