"""Outliers that hide each other: which methods see them, and at what price?

1. Run the group diagnostics and the robust fits on the Hawkins-Bradu-Kass and the rent data.
2. Compare the fits on held-out rows.
3. Plant a cluster of bad leverage points, and measure masking (planted rows missed) and
   swamping (clean rows flagged).
"""

import argparse
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxreg

SCATTER = ("mcd", "mve")
METHODS = ("hadi_simonoff", "lts", "lms", "s_estimate", "mm_estimate", "gm_estimate", *SCATTER)
FOLDS = 5


def listed(mask):
    return " ".join(map(str, np.flatnonzero(mask))) or "-"


def run(name, X, y, weights, key, options):
    arrays = (X,) if name in SCATTER else (X, y)
    random = {} if name == "hadi_simonoff" else {"key": key, **options}
    return getattr(jaxreg, name)(*arrays, weights=weights, **random)


def all_fits(X, y, weights, key, names, options):
    """Return each method's fitted values and flagged rows."""
    ols = jaxreg.ols(X, y, weights=weights)
    fits = {name: run(name, X, y, weights, key, options) for name in names if name not in SCATTER}
    flagged = np.abs(jaxreg.influence(ols).rstudent) > 2.5
    return {"ols": (ols.fitted, flagged)} | {k: (f.fitted, f.outliers) for k, f in fits.items()}


def diagnose(data, key, names, options):
    X, y = data
    ols = jaxreg.ols(X, y)
    groups = jaxreg.influential_groups(ols, 3, by="andrews_pregibon", top=1)
    print(f"triple of least Andrews-Pregibon ratio: {groups.rows[0]}")
    search = jaxreg.forward_search(X, y, key=key, **options)
    print(f"last rows to enter the forward search: {search.order[-11:]}")

    found = jaxreg.outlier_map(X, y, key=key, **options)
    used = np.asarray(found.columns)
    print(f"outlier map, with distances in {', '.join(np.array(data.names)[used])}")
    for index in (1, 2, 3):
        print(f"  {found.CLASSES[index]:18}{listed(found.classes == index)}")
    together = jaxreg.group_influence(ols, found.fit.outliers)
    alone = np.max(np.asarray(jaxreg.influence(ols).cook)[found.fit.outliers])
    print(f"Cook's distance of the LTS outliers: {together.cook:.2f} together, {alone:.2f} alone")

    for name in (name for name in names if name in SCATTER):
        far = run(name, X[:, used], y, None, key, options).outliers
        print(f"{name + ' (regressors)':20}{listed(far)}")
    for name, (_, flagged) in all_fits(X, y, np.ones(len(y)), key, names, options).items():
        print(f"{name:20}{listed(flagged)}")
    if not used.all():
        with warnings.catch_warnings(record=True, action="always") as caught:
            jaxreg.mcd(X, key=key, **options)
        print(f"with the dummies, {caught[0].message}")
    return found


def held_out_errors(data, key, names, options):
    X, y = data
    fold, errors = np.random.default_rng(0).permutation(len(y)) % FOLDS, {}
    for held in (fold == i for i in range(FOLDS)):
        for name, (fitted, _) in all_fits(X, y, 1.0 * ~held, key, names, options).items():
            errors.setdefault(name, []).extend(np.abs(y - np.asarray(fitted))[held])
    # No fit can predict a held-out outlier, so the median says more than the root mean square.
    print(f"\n{'held-out error':20}{'median':>8}{'rms':>8}")
    for name, error in errors.items():
        print(f"{name:20}{np.median(error):8.3f}{np.sqrt(np.mean(np.square(error))):8.3f}")


def error_rates(key, replicates, names, options, n=100, shares=(0.0, 0.1, 0.25, 0.4)):
    def replicate(key, share):
        data_key, key = jax.random.split(key)
        draws = jax.random.normal(data_key, (n, 4))
        planted = jnp.arange(n) < share * n
        X, y = draws[:, 1:], draws.sum(axis=1)
        X, y = X.at[:, 0].add(10 * planted), y - 20 * planted
        flags = {"ols": jnp.abs(jaxreg.influence(jaxreg.ols(X, y)).rstudent) > 2.5}
        for name in names:
            flags[name] = run(name, X, y, None, key, options).outliers
        return flags

    keys = jax.random.split(key, len(shares) * replicates)
    flags = jaxreg.batch(replicate)(keys, np.repeat(shares, replicates))
    print(f"\n== masking / swamping in percent of rows; n = {n}, {replicates} replicates")
    print(f"{'planted':20}" + "".join(f"{share:>15.0%}" for share in shares))
    for name in ("ols", *names):
        cells = []
        for share, found in zip(
            shares, np.split(np.asarray(flags[name]), len(shares)), strict=True
        ):
            m = round(share * n)
            masking = f"{100 - 100 * found[:, :m].mean():.1f}" if m else "-"
            cells.append(f"{masking:>8} / {100 * found[:, m:].mean():4.1f}")
        print(f"{name:20}{''.join(cells)}")


def draw(maps, path):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, len(maps), figsize=(5 * len(maps), 4), squeeze=False)
    for ax, (title, found) in zip(axes[0], maps.items(), strict=True):
        for index, label in enumerate(found.CLASSES):
            rows = found.classes == index
            ax.scatter(found.distances[rows], found.standardized[rows], s=16, label=label)
        ax.axvline(found.distance_cutoff, color="gray", linewidth=0.8)
        for sign in (-1, 1):
            ax.axhline(sign * found.residual_cutoff, color="gray", linewidth=0.8)
        ax.set(title=title, xlabel="robust distance", ylabel="standardised LTS residual")
    axes[0, 0].legend()
    figure.savefig(path, dpi=150, bbox_inches="tight")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one data set and few methods")
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--figure", metavar="PATH", help="save the outlier maps here")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    # A quick run is nearly all compilation.
    jax.config.update("jax_disable_most_optimizations", args.quick)
    key, options, maps = jax.random.key(0), {"starts": 50} if args.quick else {}, {}
    names = METHODS[:1] if args.quick else METHODS
    for name in ("hbk",) if args.quick else ("hbk", "rent"):
        print(f"\n== {name}; rows count from 0")
        data = getattr(jaxreg.datasets, name)()
        maps[name] = diagnose(data, key, names, options)
        held_out_errors(data, key, names, options)
    error_rates(key, 2 if args.quick else args.replicates, names, options)
    if args.figure:
        draw(maps, args.figure)


if __name__ == "__main__":
    main()
