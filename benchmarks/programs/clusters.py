"""Sizes of clustered tests, over the number of clusters and the correlation within them."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxreg

jax.config.update("jax_enable_x64", True)


def replicate(key, clusters, correlation):
    groups = np.repeat(np.arange(clusters), 10)

    def correlated(key):
        between, within = jax.random.split(key)
        common = jnp.sqrt(correlation) * jax.random.normal(between, (clusters,))[groups]
        return common + jnp.sqrt(1 - correlation) * jax.random.normal(within, groups.shape)

    x, y = map(correlated, jax.random.split(key))
    fits = {
        kind: jaxreg.ols(x, y, cov_type=kind, clusters=groups) for kind in ("CR1", "CR2", "CR3")
    }
    fits["classical"] = jaxreg.ols(x, y)
    return {kind: fit.pvalues[1] < 0.05 for kind, fit in fits.items()}


grid = {"clusters": [5, 10, 20, 30, 50], "correlation": [0.1, 0.5]}
table = jaxreg.simulate_grid(replicate, jax.random.key(0), 1000, grid)
for row in zip(*(table[name] for name in (*grid, "quantity", "mean", "stderr")), strict=True):
    print(*row)
