"""Squared errors of three estimators, over columns, rows and the law of the errors."""

import jax

import jaxreg

jax.config.update("jax_enable_x64", True)


def replicate(key, columns, n, law):
    design, noise, search = jax.random.split(key, 3)
    X = jax.random.normal(design, (n, columns))
    y = X.sum(axis=1) + law(noise, (n,))
    # R reweights LTS by another cut-off, so the two programs compare the fit before that step.
    coefs = {
        "ols": jaxreg.ols(X, y).coef,
        "huber": jaxreg.huber(X, y).coef,
        "lts": jaxreg.lts(X, y, key=search).raw_coef,
    }
    return {name: (coef[1] - 1) ** 2 for name, coef in coefs.items()}


laws = {
    "normal": jax.random.normal,
    "t3": lambda key, shape: jax.random.t(key, 3, shape),
    "laplace": jax.random.laplace,
}
grid = {"columns": [2, 5], "n": [50, 100, 200], "law": laws}
table = jaxreg.simulate_grid(replicate, jax.random.key(0), 1000, grid)
for row in zip(*(table[name] for name in (*grid, "quantity", "mean", "stderr")), strict=True):
    print(*row)
