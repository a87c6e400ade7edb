"""Systems of equations: Grunfeld's firms, singular shares, and the gain of SUR over OLS."""

import argparse
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxreg

CORRELATIONS = np.array([0.0, 0.3, 0.5, 0.7, 0.9, 0.99])


def investment():
    """Two competitors meet the same shocks, so each one's errors inform the other's equation."""
    Xs, Y = data = jaxreg.datasets.grunfeld(["General Electric", "Westinghouse"])
    fit = jaxreg.sur(Xs, Y, dof="geomean")
    print(f"y0, y1: investment of {' and '.join(data.equations)}; x0, x1: {data.names}\n")
    print(fit.summary())
    slopes = np.eye(3)[1:]
    test = fit.wald(np.hstack([slopes, -slopes]))
    print(f"\nEqual slopes: chi2({test.df}) = {test.statistic:.2f}, p = {test.pvalue:.3f}")


def shares():
    """Simulated budget shares sum to one, so their errors have a singular covariance."""
    rng = np.random.default_rng(0)
    log_prices = rng.normal(scale=0.3, size=(60, 3))
    effects = np.array([[0.10, -0.04, -0.06], [-0.04, 0.07, -0.03], [-0.06, -0.03, 0.09]])
    errors = rng.normal(scale=[0.01, 0.02, 0.015], size=(60, 3))
    Y = [0.5, 0.3, 0.2] + log_prices @ effects + errors - errors.mean(axis=1, keepdims=True)

    # Symmetry: price j moves share i as price i moves share j.
    unit = np.eye(12).reshape(3, 4, 12)
    R = [unit[i, 1 + j] - unit[j, 1 + i] for i in range(3) for j in range(i)]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jaxreg.FitWarning)
        fit = jaxreg.sur(log_prices, Y, restrictions=(R, 0))
    print(f"\nAll three shares, with no equation dropped\n{caught[0].message}")
    coef = np.stack(fit.coef)
    print(f"Intercepts and price effects:\n{coef.round(4)}")
    print(f"Their sums over the equations: {coef.sum(axis=0).round(12) + 0}")


def gain(replicates, M=40):
    """Return the variance of a slope by OLS over that by SUR: simulated, and for known sigma."""
    Xs = np.random.default_rng(1).normal(size=(2, M, 1))

    def one(key, rho):
        z = jax.random.normal(key, (M, 2))
        Y = jnp.stack([z[:, 0], rho * z[:, 0] + jnp.sqrt(1 - rho**2) * z[:, 1]], axis=1)
        return jnp.stack([jaxreg.ols(Xs[0], Y[:, 0]).coef[1], jaxreg.sur(Xs, Y).coef[0][1]])

    keys = jax.random.split(jax.random.key(0), replicates * len(CORRELATIONS))
    slopes = np.asarray(jaxreg.batch(one)(keys, np.repeat(CORRELATIONS, replicates)))
    variances = np.mean(slopes.reshape(-1, replicates, 2) ** 2, axis=1)
    overlap = np.corrcoef(Xs[:, :, 0])[0, 1]
    bound = (1 - (CORRELATIONS * overlap) ** 2) / (1 - CORRELATIONS**2)
    return variances[:, 0] / variances[:, 1], bound


def draw(simulated, bound, path):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(5.5, 3.8), layout="constrained")
    axes.plot(CORRELATIONS, bound, color="grey", label="known covariance, exact")
    axes.plot(CORRELATIONS, simulated, "o", label="estimated covariance, simulated")
    axes.set(xlabel="correlation of the errors", ylabel="variance by OLS / by SUR", yscale="log")
    axes.legend(frameon=False)
    figure.savefig(path, dpi=150)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="run few replicates")
    parser.add_argument("--figure", metavar="PATH", help="save a figure of the gain here")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    investment()
    shares()
    replicates = 50 if options.quick else 10_000
    simulated, bound = gain(replicates)
    print(f"\nVariance of a slope, OLS over SUR, in {replicates:,} replicates")
    print("correlation  simulated  known sigma")
    for row in zip(CORRELATIONS, simulated, bound, strict=True):
        print("{:11.2f}  {:9.2f}  {:11.2f}".format(*row))
    if options.figure:
        draw(simulated, bound, options.figure)


if __name__ == "__main__":
    main()
