"""How often do the residual checks reject at 5 %, when they should and when they should not?

The first column is each test's size. The others are its power against one fault each, and show
that a test also reacts to faults that it was not built for.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import jaxreg
from jaxreg import checks

FAULTS = ("none", "variance", "serial", "curvature", "heavy tails")
TESTS = {
    "Breusch-Pagan": checks.breusch_pagan,
    "White": checks.white,
    "Goldfeld-Quandt": lambda fit: checks.goldfeld_quandt(fit, fit.X[:, 0], drop=0.2),
    "Durbin-Watson": checks.durbin_watson,
    "Breusch-Godfrey": checks.breusch_godfrey,
    "runs": checks.runs,
    "RESET": checks.reset,
    "Shapiro-Wilk": checks.shapiro_wilk,
    "Jarque-Bera": checks.jarque_bera,
}


def responses(key, X):
    """Draw one response for each fault."""
    n, x = len(X), X[:, 0]
    normal_key, tail_key = jax.random.split(key)
    z = jax.random.normal(normal_key, (n,))
    serial = jax.lax.scan(lambda last, new: (0.5 * last + new,) * 2, 0.0, z)[1]
    heavy = jax.random.laplace(tail_key, (n,))
    errors = jnp.stack([z, z * jnp.exp(0.5 * x), serial, z + 0.5 * x**2, heavy])
    return (1 + 2 * x + X[:, 1])[None] + errors


def draw(rates, names, path):
    import matplotlib.pyplot as plt

    figure, ax = plt.subplots(figsize=(6.4, 1 + 0.4 * len(names)), layout="constrained")
    ax.imshow(rates, cmap="Blues", vmin=0, vmax=1, aspect="auto")
    for (i, j), rate in np.ndenumerate(rates):
        color = "white" if rate > 0.6 else "black"
        ax.text(j, i, f"{100 * rate:.1f}", ha="center", va="center", color=color)
    ax.set_xticks(range(len(FAULTS)), FAULTS)
    ax.set_yticks(range(len(names)), names)
    ax.set(title="Rejections at the 5 % level, in percent", xlabel="Fault")
    figure.savefig(path, dpi=150)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=50)
    parser.add_argument("--replicates", type=int, default=10_000)
    parser.add_argument("--quick", action="store_true", help="three tests and 200 replicates")
    parser.add_argument("--figure", metavar="PATH", help="save the table as a figure")
    options = parser.parse_args()
    names = ["Breusch-Pagan", "runs", "Shapiro-Wilk"] if options.quick else list(TESTS)
    replicates = 200 if options.quick else options.replicates

    jax.config.update("jax_enable_x64", True)
    X = np.random.default_rng(0).normal(size=(options.rows, 2))

    def pvalues(y):
        fit = jaxreg.ols(X, y)
        return jnp.stack([TESTS[name](fit).pvalue for name in names])

    def replicate(key):
        return jax.vmap(pvalues, out_axes=1)(responses(key, X))

    rates = np.mean(np.asarray(jaxreg.simulate(replicate, jax.random.key(0), replicates)) < 0.05, 0)
    print(f"Percent rejected at 5 %, n = {options.rows}, {replicates} replicates")
    print(f"{'':16}" + "".join(f"{fault:>13}" for fault in FAULTS))
    for name, row in zip(names, rates, strict=True):
        print(f"{name:16}" + "".join(f"{100 * rate:13.1f}" for rate in row))
    print(f"Monte Carlo error of a size: {100 * np.sqrt(0.05 * 0.95 / replicates):.1f}")
    if options.figure:
        draw(rates, names, options.figure)


if __name__ == "__main__":
    main()
