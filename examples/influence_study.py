"""Which flats drive a regression of rents, and how often would clean data say the same?

1. Fit the rent data and flag rows by textbook and by calibrated cut-offs.
2. Check the closed-form measures against 56 leave-one-out refits, run as one batch.
3. Simulate clean data sets to see how often each cut-off raises a false alarm.
4. Plant an outlier in each data set to compare their power.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import jaxreg

MEASURES = "rstudent cook dffits dfbetas covratio atkinson welsch hadi pena".split()
RULES = ("textbook", "calibrated")
SHIFT = 4.0


def diagnose(fit, influence, calibration):
    print(fit.summary())
    print("\nFlagged rows, counted from 0")
    print(f"{'measure':10}{'calibrated':14}{'least p':>8}   textbook")
    flags = influence.flags()
    for name in MEASURES:
        calibrated, textbook = (
            " ".join(map(str, np.flatnonzero(mask))) or "-"
            for mask in (calibration.flags[name], flags[name])
        )
        print(f"{name:10}{calibrated:14}{np.min(calibration.pvalues[name]):8.3f}   {textbook}")


def check_against_refits(fit, influence):
    refits = jaxreg.loo(jaxreg.ols, fit.X, fit.y)
    coef, fitted = np.asarray(refits.coef), np.asarray(refits.fitted)
    moves = np.sum((np.asarray(fit.fitted) - fitted) ** 2, axis=1)
    pairs = [
        (influence.dfbeta, np.asarray(fit.coef) - coef),
        (influence.deleted_scale, refits.scale),
        (influence.press_residual, np.diagonal(refits.residuals)),
        (influence.cook, moves / (int(fit.rank) * float(fit.scale) ** 2)),
    ]
    gap = max(np.max(np.abs(np.asarray(closed) - refitted)) for closed, refitted in pairs)
    print(f"\nClosed forms against {len(coef)} batched refits: largest difference {gap:.1e}")
    assert gap < 1e-10


def beyond(values, cutoff):
    """Apply a calibrated cut-off: a pair of limits, or a bound on the absolute value."""
    outside = (values < cutoff[0]) | (values > cutoff[1]) if cutoff.ndim else abs(values) > cutoff
    return outside.reshape(len(values), -1).any(axis=1)


def error_rates(fit, calibration, key, replicates):
    n = len(fit.y)

    def flags_of(y):
        influence = jaxreg.influence(jaxreg.ols(fit.X, y))
        textbook = influence.flags()
        masks = [textbook[name] for name in MEASURES]
        masks += [beyond(getattr(influence, name), calibration.cutoffs[name]) for name in MEASURES]
        return jnp.stack(masks).reshape(len(RULES), len(MEASURES), n), influence.status

    def replicate(key):
        noise, row = jax.random.split(key)
        row = jax.random.randint(row, (), 0, n)
        clean = fit.fitted + fit.scale * jax.random.normal(noise, (n,))
        planted = clean.at[row].add(SHIFT * fit.scale)
        flags, status = jax.vmap(flags_of)(jnp.stack([clean, planted]))
        return {"alarm": flags[0].any(axis=-1), "power": flags[1, ..., row], "status": status}

    return jaxreg.simulate(replicate, key, replicates, reduce=True)


def tabulate(study):
    print(f"\nPercent of {study.replicates:,} data sets, with Monte Carlo standard errors")
    print(f"{'':10}{'any flag on clean data':>28}{f'finds a shift of {SHIFT:g} sd':>28}")
    print(f"{'measure':10}" + "".join(f"{rule:>14}" for rule in RULES * 2))
    for j, name in enumerate(MEASURES):
        cells = [
            f"{100 * study.mean[kind][i, j]:.1f} ({100 * study.stderr[kind][i, j]:.1f})"
            for kind in ("alarm", "power")
            for i in range(len(RULES))
        ]
        print(f"{name:10}" + "".join(f"{cell:>14}" for cell in cells))
    print(f"Failed replicates: {np.max(study.failed['alarm'])}")


def draw(influence, calibration, study, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 3.7), layout="constrained")
    rows, alarms, power = figure.subplots(1, 3, width_ratios=[1.5, 1, 1])
    colours = dict(zip(RULES, ("#E69F00", "#0072B2"), strict=True))
    size = np.abs(influence.dffits)
    limits = influence.cutoffs()["dffits"][1], calibration.cutoffs["dffits"]
    rows.vlines(np.arange(len(size)), 0, size, color="0.7", linewidth=1)
    rows.plot(size, "o", color="0.25", markersize=3.5)
    for rule, limit, style in zip(RULES, limits, ("--", "-"), strict=True):
        rows.axhline(limit, color=colours[rule], linestyle=style)
    for row in np.flatnonzero(calibration.flags["dffits"]):
        rows.annotate(row, (row, size[row]), (5, -3), textcoords="offset points", fontsize=9)
    rows.set(xlabel="row", ylabel="|DFFITS|", title="Rent data", ylim=(0, None))

    places = np.arange(len(MEASURES))
    for axes, kind, title in (
        (alarms, "alarm", "Any flag on clean data"),
        (power, "power", f"Finds a shift of {SHIFT:g} sd"),
    ):
        for i, rule in enumerate(RULES):
            rate = 100 * study.mean[kind][i]
            axes.barh(places + 0.4 * i - 0.2, rate, 0.38, color=colours[rule], label=rule)
        axes.set(yticks=places, yticklabels=MEASURES, xlim=(0, 100), title=title)
        axes.set_xlabel("% of data sets")
        axes.invert_yaxis()
    alarms.axvline(5, color="black", linewidth=0.8, linestyle=":")
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    labels = [f"{rule} cut-off" for rule in RULES]
    figure.legend(alarms.containers, labels, loc="outside lower center", ncols=2, frameon=False)
    figure.savefig(path, dpi=130)
    print(f"Saved {path}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="run 200 replicates, not 10,000")
    parser.add_argument("--figure", default="influence_study.png", help="where to save the figure")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    replicates = 200 if options.quick else 10_000
    for_cutoffs, for_rates = jax.random.split(jax.random.key(0))

    fit = jaxreg.ols(*jaxreg.datasets.rent())
    influence = jaxreg.influence(fit)
    # More draws for the cut-offs, so that their own error adds little to that of the rates.
    calibration = jaxreg.calibrate(fit, for_cutoffs, replicates=5 * replicates - 1)
    diagnose(fit, influence, calibration)
    check_against_refits(fit, influence)
    study = error_rates(fit, calibration, for_rates, replicates)
    tabulate(study)
    try:
        draw(influence, calibration, study, options.figure)
    except ImportError:
        print("No figure was saved: it needs matplotlib (pip install matplotlib).")


if __name__ == "__main__":
    main()
