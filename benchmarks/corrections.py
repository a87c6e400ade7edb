"""Simulate the small-sample factors of the subset estimators: ``python -m benchmarks.corrections``.

Clean normal data give three factors for each estimator, n, k and h; ``_corrections.factors`` says
what they do. Each is measured with the earlier ones in place, its log is fitted by
``_corrections.features``, and the coefficients are written to ``corrections.json`` in the package.
It takes about ten minutes of CPU time.
"""

import argparse
import json
import pathlib
from typing import NamedTuple

import jax
import numpy as np
from scipy import stats

import jaxreg
from jaxreg.robust.breakdown import _corrections
from jaxreg.robust.breakdown._fit import CUTOFF
from jaxreg.robust.breakdown._mcd import minimum_determinant
from jaxreg.robust.breakdown._mve import minimum_volume
from jaxreg.robust.breakdown._scatter import fit_scatter

# Data are padded to a few shapes, each compiled once. For each: the values of k, further values
# of n, and the rows to simulate in a cell.
SHAPES = {
    (120, 5): ((1, 2, 3, 4, 5), (60, 120), 12_000),
    (135, 14): ((8, 14), (), 6_000),
    (234, 25): ((25,), (), 3_000),
    (369, 40): ((40,), (), 2_000),
    (1000, 8): ((2, 8), (400, 1000), 16_000),
}
ROWS_PER_COLUMN = (2, 3, 4, 6, 9)
EFFORT = {1.0: 1, 0.6: 0.3, 0.25: 0.3}
"""By share of the most rows that can be trimmed; the default matters most."""
SEARCHES = {"mcd": (minimum_determinant, 500), "mve": (minimum_volume, 3000)}


class Cell(NamedTuple):
    """Samples (replicates, n, k + 1), the last column being y, and their raw fits' residuals."""

    n: int
    k: int
    h: int
    data: np.ndarray
    sizes: np.ndarray
    scale: np.ndarray


def raw_fit(name):
    """Return the function that gives the rows' sizes in raw scales, and the raw scale."""

    def regression(X, y, w, key, h, columns):
        fit = getattr(jaxreg, name)(X, y, weights=w, key=key, h=h, correction=False)
        scale = fit.raw_scale * _corrections.consistency(name, w.sum(), h)
        return abs(y - fit.raw_coef[0] - X @ fit.raw_coef[1:]) / scale, scale, fit.status

    def scatter(X, y, w, key, h, columns):
        search, starts = SEARCHES[name]
        options = {"search": search, "starts": starts, "correction": False, "skip_aliased": False}
        fit = fit_scatter(X, w, key, h, 500.0, columns, **options)
        return X - fit.raw_location, fit.raw_covariance, fit.status

    one = scatter if name in SEARCHES else regression
    return jaxreg.batch(one, in_axes=(0, 0, None, 0, None, None), chunk_size=1, progress=False)


def simulate(name):
    rng, run, regression = np.random.default_rng(0), raw_fit(name), name not in SEARCHES
    for (length, width), (ks, more, rows) in SHAPES.items():
        for k in (k for k in ks if k <= _corrections.WIDEST[name]):
            sizes = [ratio * (k + 1) for ratio in ROWS_PER_COLUMN] * (length < 1000)
            for n in {*sizes, *more}:
                most = n - (n + k + 1) // 2
                for share, effort in EFFORT.items():
                    h = n - max(round(share * most), 1)
                    effort *= 0.4 if name in ("lms", "mve") else 1
                    count = int(np.clip(effort * rows / n, 3, effort * 800))
                    data = rng.normal(size=(count, length, width + 1))
                    columns = np.arange(width) < k - regression
                    keys = jax.random.split(jax.random.key(rng.integers(2**31)), count)
                    w = 1.0 * (np.arange(length) < n)
                    first, second, _ = map(
                        np.asarray,
                        run(data[..., :-1] * columns, data[..., -1], w, keys, 1.0 * h, columns),
                    )
                    data, first = data[:, :n][..., np.append(columns, True)], first[:, :n]
                    if not regression:
                        first, second = first[..., :k], second[:, :k, :k]
                        first, second = squares(first, second), np.linalg.det(second) ** (1 / k)
                    yield Cell(n, k, h, data, first, second)


def squares(centered, covariance):
    return np.sum(centered * np.linalg.solve(covariance, centered.mT).mT, axis=2)


def regression_factor(cell, earlier):
    if len(earlier) == 0:
        return 1 / cell.scale.mean()
    sizes = cell.sizes / earlier[0]
    if len(earlier) == 1:
        dropped = 2 * stats.norm.sf(CUTOFF) + 0.1 * min(cell.k / cell.n, 0.25)
        return np.quantile(sizes, 1 - dropped) / CUTOFF
    kept, y = sizes <= CUTOFF * earlier[1], cell.data[..., -1:]
    design = np.concatenate([np.ones_like(y), cell.data[..., :-1]], axis=2)

    def scale(kept):
        D, z = design * kept[..., None], y * kept[..., None]
        rss = np.sum((z - D @ (np.linalg.pinv(D) @ z)) ** 2, axis=(1, 2))
        return np.mean(np.sqrt(rss / np.maximum(kept.sum(1) - cell.k, 1)))

    # The plain scale has a known mean, so dividing by it only removes noise.
    df = cell.n - cell.k
    plain = scale(np.ones_like(kept)) / stats.chi(df, scale=df**-0.5).mean()
    return plain * stats.truncnorm(-CUTOFF, CUTOFF).std() / scale(kept)


def scatter_factor(cell, earlier):
    if len(earlier) == 0:
        return 1 / cell.scale.mean()
    X, quantile = cell.data[..., :-1], stats.chi2.ppf(0.975, cell.k)
    kept = (cell.sizes <= quantile * earlier[0])[..., None]
    count = kept.sum(1, keepdims=True)
    centered = X - np.sum(kept * X, axis=1, keepdims=True) / count
    covariance = (kept * centered).mT @ centered / np.maximum(count - 1, 1)
    covariance *= 0.975 / stats.chi2.cdf(quantile, cell.k + 2)
    if len(earlier) == 1:
        return np.mean(X.var(axis=1, ddof=1)) / np.mean(np.diagonal(covariance, axis1=1, axis2=2))
    regular = count.ravel() > cell.k
    distances = squares(centered[regular], covariance[regular] * earlier[1])
    return np.quantile(distances, 0.975 - min(0.1 / cell.n, 0.0035)) / quantile


def coefficients(name):
    cells = list(simulate(name))
    n, k, h = np.array([cell[:3] for cell in cells], float).T
    design = np.asarray(_corrections.features(name, n, k, h)).T
    measure = scatter_factor if name in SEARCHES else regression_factor
    weight = np.array([cell.sizes.size for cell in cells]) ** 0.5
    # With very few rows a column the factors are large and noisy, and must not bend the others.
    weight *= np.minimum(n / (5 * (k + 1)), 1) ** 2
    found = np.zeros((0, design.shape[1]))
    for _ in range(3):
        earlier = np.exp(design @ found.T)
        logs = np.log([measure(*pair) for pair in zip(cells, earlier, strict=True)])
        coef = np.linalg.lstsq(weight[:, None] * design, weight * logs, rcond=1e-4)[0]
        error = np.average((design @ coef - logs) ** 2, weights=weight**2) ** 0.5
        print(f"{name}: weighted rms error of the logs {error:.3f}", flush=True)
        found = np.vstack([found, coef])
    return found.round(4).tolist()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(_corrections.WIDEST))
    jax.config.update("jax_enable_x64", True)
    path = pathlib.Path(_corrections.__file__).with_name("corrections.json")
    for name in parser.parse_args().names:
        found = coefficients(name)
        table = json.loads(path.read_text()) | {name: found}
        lines = [f' "{key}": {json.dumps(rows)}' for key, rows in sorted(table.items())]
        path.write_text("{\n" + ",\n".join(lines).replace("], [", "],\n         [") + "\n}\n")


if __name__ == "__main__":
    main()
