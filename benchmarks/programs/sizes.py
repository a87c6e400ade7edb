"""Sizes of tests under unequal variances: many row counts, functions on an axis, a checkpoint."""

import tempfile

import jax
import jax.numpy as jnp

import jaxreg

jax.config.update("jax_enable_x64", True)


def replicate(key, n, spread):
    design, noise = jax.random.split(key)
    X = jax.random.normal(design, (n, 3))
    y = X[:, 1] + spread(X[:, 0]) * jax.random.normal(noise, (n,))
    kinds = "classical", "HC1", "HC3"
    return {kind: jaxreg.ols(X, y, cov_type=kind).pvalues[1] < 0.05 for kind in kinds}


spreads = {
    "equal": jnp.ones_like,
    "linear": lambda x: 1 + jnp.abs(x),
    "steep": lambda x: jnp.exp(x / 2),
}
grid = {"n": [25, 50, 100, 250, 500, 1000], "spread": spreads}
with tempfile.TemporaryDirectory() as folder:
    table = jaxreg.simulate_grid(replicate, jax.random.key(0), 1000, grid, checkpoint=folder)
for row in zip(*(table[name] for name in (*grid, "quantity", "mean", "stderr")), strict=True):
    print(*row)
