"""A simulation study of ordinary size, from the first import to the table."""

import jax
import jax.numpy as jnp

import jaxreg

jax.config.update("jax_enable_x64", True)


def replicate(key, n, share):
    design, noise, search = jax.random.split(key, 3)
    X = jax.random.normal(design, (n, 3))
    y = X.sum(axis=1) + jax.random.normal(noise, (n,)) + 8 * (jnp.arange(n) < jnp.round(share * n))
    fits = {
        "ols": jaxreg.ols(X, y),
        "huber": jaxreg.huber(X, y),
        "mm": jaxreg.mm_estimate(X, y, key=search),
    }
    return {name: {"coef": fit.coef[1], "stderr": fit.stderr[1]} for name, fit in fits.items()}


grid = {"n": [20, 50, 100], "share": [0.0, 0.1, 0.2]}
table = jaxreg.simulate_grid(replicate, jax.random.key(0), 1000, grid)
names = ("n", "share", "quantity", "mean", "stderr")
for row in zip(*(table[name] for name in names), strict=True):
    print(*row)
