"""Simulate the small-sample factors of MCD and MVE: ``python -m benchmarks.corrections``.

For each estimator, n, k and h, clean normal data give two factors. The first multiplies the raw
covariance, so that reweighting keeps 97.5 % of the rows. The second multiplies the reweighted
covariance, so that it is unbiased. Their logs are fitted by ``_corrections.features``, and the
coefficients printed here are the ones in that module. It takes several minutes of CPU time.
"""

import argparse
import json
import pathlib

import jax
import numpy as np
from scipy import stats

import jaxreg
from jaxreg.robust.breakdown import _corrections

# Columns, and replicates of the smallest sample; wide data vary less and cost more.
REPLICATES = {1: 600, 2: 400, 3: 300, 5: 150, 8: 60, 14: 20, 25: 6, 40: 2}
ROWS_PER_COLUMN = (2, 3, 5, 9)
TRIMMING = (1.0, 0.6, 0.25)
LARGE = {2: 30, 8: 10, 25: 3}


def designs():
    """Yield k, the padded length, and the pairs of n and replicates that share that shape."""
    for k, replicates in REPLICATES.items():
        sizes = [ratio * (k + 1) for ratio in ROWS_PER_COLUMN] + [60, 120] * (k <= 5)
        counts = [max(int(replicates * (sizes[0] / n) ** 0.7), 2) for n in sizes]
        yield k, max(sizes), list(zip(sizes, counts, strict=True))
    for k, replicates in LARGE.items():
        yield k, 1000, [(400, replicates), (1000, replicates)]


def measure(estimator, rng, k, length, n, h, replicates):
    """Return the two factors of one cell."""
    cutoff = stats.chi2.ppf(0.975, k)
    samples, squares = rng.normal(size=(replicates, length, k)), []
    for X in samples:
        key = jax.random.key(rng.integers(2**31))
        fit = estimator(X, key=key, weights=np.arange(length) < n, h=h, correction=False)
        centered = X[:n] - np.asarray(fit.raw_location)
        squares.append(np.sum(centered * np.linalg.solve(fit.raw_covariance, centered.T).T, axis=1))
    limit = np.quantile(squares, 0.975)
    kept = [X[:n][d <= limit].var(axis=0, ddof=1) for X, d in zip(samples, squares, strict=True)]
    # The plain variance has mean 1, so dividing by it only removes noise.
    shrinkage = np.mean(kept) / np.mean(samples[:, :n].var(axis=1, ddof=1))
    return limit / cutoff, stats.chi2.cdf(cutoff, k + 2) / 0.975 / shrinkage


def simulate(name):
    """Return rows of n, k, h, replicates and the two factors."""
    rng, cells = np.random.default_rng(0), []
    for k, length, sizes in designs():
        for n, replicates in sizes if k <= _corrections.WIDEST[name] else ():
            most = n - (n + k + 1) // 2
            for h in sorted({n - max(round(share * most), 1) for share in TRIMMING}):
                found = measure(getattr(jaxreg, name), rng, k, length, n, h, replicates)
                cells.append([n, k, h, replicates, *found])
    return cells


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=pathlib.Path, help="keep the simulated cells in this file")
    path = parser.parse_args().cells
    jax.config.update("jax_enable_x64", True)
    if path and path.exists():
        cells = json.loads(path.read_text())
    else:
        cells = {name: simulate(name) for name in ("mcd", "mve")}
        if path:
            path.write_text(json.dumps(cells))
    for name, table in cells.items():
        n, k, h, replicates, *factors = np.transpose(table)
        design, logs = np.asarray(_corrections.features(name, n, k, h)).T, np.log(factors).T
        # Large factors are noisy, and an error in them moves few rows across the cut-off.
        weight = replicates[:, None] ** 0.25 / (0.5 + np.abs(logs[:, :1]))
        coef = np.linalg.lstsq(weight * design, weight * logs, rcond=None)[0]
        print(f"{name}: rms error of the logs {np.std(design @ coef - logs, axis=0).round(3)}")
        print(coef.T.round(4).tolist())


if __name__ == "__main__":
    main()
