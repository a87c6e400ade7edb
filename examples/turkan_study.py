"""Influence in a partially linear model: the diabetes data, then Türkan's simulation.

S. Türkan (PhD thesis, Hacettepe University, 2012) planted rows in y = 0.5 z + (x - 0.5)^2 + error
and counted how many each measure found, in 100 replicates. The thesis states neither the
bandwidth, nor cut-offs for the Cook distances, nor false alarms, so its table is a comparison and
no target. This study adds false alarms, Monte Carlo errors, true deletion and three bandwidths.
"""

import argparse
import itertools

import jax
import jax.numpy as jnp
import numpy as np

import jaxreg

MEASURES = ("cook_coef", "cook_smooth", "cook", "pena", "covratio", "hadi")
DESIGNS = ("leverage only", "outlier, high leverage", "outlier, low leverage")
CELLS = list(itertools.product(range(3), (50, 100, 250), (10, 20)))
# Percent of planted rows found, from the thesis: one row per cell, one column per measure.
THESIS = """
    33 60 60 68 18 43    16 19 39 36 24 25    23 11 39 45 31 37
    17 14 38 35 34 30    49 50 69 72 37 71    43 17 75 76 27 69
    51 70 72 80 26 64    46 44 68 84 28 65    49 66 75 91 28 73
    45 23 65 92 29 68    52 52 71 98 30 78    44 19 62 98 30 69
    40 48 81 82  4 56    32 34 70 86  4 53    32 39 77 86  4 60
    23 27 66 89  7 54    20 31 73 94  8 65    14 17 63 96 10 56
"""
RULES = """\
Cut-offs, within each data set:
  Cook distances  above median + 4.5 MAD
  pena            more than 4.5 MAD from the median
  covratio        outside 1 -+ 3p/n
  hadi            above median + 4.5 MAD / 0.6745 (it has no separate exact form)"""


def both_modes(fit):
    return [jaxreg.influence(fit, exact=exact) for exact in (False, True)]


@jax.jit
def analyse(z, x, y):
    fit = jaxreg.partial_linear(z, x, y, jaxreg.LocalPolynomial(5.6))
    return fit, [(result.dfbeta, result.flags()) for result in both_modes(fit)]


def diabetes():
    X, y = jaxreg.datasets.diabetes()
    fit, ((rough, published), (true, exact)) = analyse(X[:, 1], X[:, 0], y)
    print("Diabetes: C-peptide on base deficit and a local linear curve in age, bandwidth 5.6")
    print(f"coefficient {fit.coef[0]:.4f} (standard error {fit.stderr[0]:.4f}), tr H {fit.edf:.3f}")
    error = np.max(np.abs(rough - true)) / np.max(np.abs(true))
    print(f"The published dfbeta is off by up to {error:.1%} of the largest true one.\n\n{RULES}\n")
    print("Flagged rows, counted from 0:")
    for name in MEASURES:
        for mode, flags in ("published", published), ("exact", exact):
            print(f"  {name:13}{mode:11}{np.flatnonzero(flags[name]).tolist()}")


def replicate(key, planted, design, bandwidth):
    """Return the shares of planted and of clean rows flagged, by mode and measure, and a status."""
    n, m = len(planted), jnp.sum(planted)
    i = jnp.arange(1.0, n + 1)
    place_key, noise_key = jax.random.split(key)
    place, noise = jax.random.uniform(place_key, (n,)), jax.random.normal(noise_key, (n,))
    x = jnp.where(planted, 5 + 5 * place, place)
    z = i / jnp.where(planted, jnp.where(design == 2, n, m), n - m)
    error = jnp.where(planted & (design > 0), 5 + 2**0.5 * noise, 0.02**0.5 * noise)
    y = 0.5 * z + (x - 0.5) ** 2 + error
    results = both_modes(jaxreg.partial_linear(z, x, y, jaxreg.LocalPolynomial(bandwidth)))
    flags = [result.flags() for result in results]
    flagged = jnp.array([[one[name] for name in MEASURES] for one in flags], float)
    shares = jnp.stack([flagged @ planted / m, flagged @ ~planted / (n - m)], axis=-1)
    return {"shares": shares, "status": results[0].status | results[1].status}


def study(cells, bandwidth, replicates):
    """Return percentages and their standard errors, ``(cell, mode, measure, 2)``."""
    run = jaxreg.batch(replicate, in_axes=(0, None, None, None))
    means, errors, troubled = [], [], 0
    for design, n, percent in cells:
        # Every bandwidth sees the same data sets.
        cell_key = jax.random.key(CELLS.index((design, n, percent)))
        planted = np.arange(n) >= n - n * percent // 100
        keys = jax.random.split(cell_key, replicates)
        found = run(keys, planted, np.array(design), np.array(bandwidth))
        shares = np.asarray(found["shares"])
        means.append(100 * shares.mean(0))
        errors.append(100 * shares.std(0, ddof=1) / replicates**0.5)
        troubled += np.count_nonzero(found["status"])
    return np.array(means), np.array(errors), troubled


def print_cells(cells, means, errors):
    thesis = np.array(THESIS.split(), int).reshape(len(CELLS), len(MEASURES))
    print(f"{'':24}" + "".join(f"{name:>13}" for name in MEASURES))
    for cell, mean, error in zip(cells, means, errors, strict=True):
        print(f"{DESIGNS[cell[0]]}, n = {cell[1]}, {cell[2]} % planted")
        print(
            f"{'  found, thesis':24}" + "".join(f"{v:5}{'':8}" for v in thesis[CELLS.index(cell)])
        )
        for rate, mode in itertools.product(range(2), range(2)):
            label = f"  {('found', 'false alarm')[rate]}, {('published', 'exact')[mode]}"
            pairs = zip(mean[mode, :, rate], error[mode, :, rate], strict=True)
            print(f"{label:24}" + "".join(f"{value:6.1f} ({se:4.1f})" for value, se in pairs))


def print_bandwidths(cells, results):
    print("\nHow much the bandwidth matters: found / false alarms, the mean of a design's cells")
    print(f"{'':24}" + "".join(f"{name:>13}" for name in MEASURES))
    for design, name in enumerate(DESIGNS):
        print(name)
        chosen = [cell[0] == design for cell in cells]
        for mode, bandwidth in itertools.product(range(2), sorted(results)):
            label = f"  {('published', 'exact')[mode]}, h = {bandwidth:g}"
            rates = results[bandwidth][0][chosen].mean(0)[mode]
            print(f"{label:24}" + "".join(f"{found:7.0f} /{false:4.0f}" for found, false in rates))
    for bandwidth, (_, _, troubled) in sorted(results.items()):
        print(f"At h = {bandwidth:g}, {troubled} data sets had a status flag; NaN flags no row.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--bandwidth", type=float, default=1.0, help="half and twice it run too")
    parser.add_argument("--quick", action="store_true", help="n = 50 and 8 replicates")
    options = parser.parse_args()
    if options.replicates < 2 or not options.bandwidth > 0:
        parser.error("--replicates must be at least 2 and --bandwidth positive")
    jax.config.update("jax_enable_x64", True)
    cells = [cell for cell in CELLS if cell[1] == 50 or not options.quick]
    replicates, h = 8 if options.quick else options.replicates, options.bandwidth

    diabetes()
    results = {bandwidth: study(cells, bandwidth, replicates) for bandwidth in (h, h / 2, 2 * h)}
    print(f"\nSimulation: local linear, Gaussian kernel, bandwidth {h:g}, {replicates} replicates.")
    print("Percent of rows flagged, with Monte Carlo standard errors.")
    print_cells(cells, *results[h][:2])
    print_bandwidths(cells, results)


if __name__ == "__main__":
    main()
