"""Brownlee's stack-loss data, from least squares to a bounded mean-shift model.

The analysis follows B. Bilgiç Uçak, MSc thesis, Dicle University, 2016. Its table has 89 for 80
as the acid concentration of day 10; pass --standard for the usual data. Days count from 1.
"""

import argparse

import jax
import numpy as np

import jaxreg

jax.config.update("jax_enable_x64", True)

# The thesis does not state its bound; this is the norm of the estimate that it prints.
BOUND = 39.811
PUBLISHED = [-36.8679, 0.8028, 0.5452, -0.0715, 6.2811, 6.4581, 8.2228, -8.7159]


def show(name, values):
    print(f"{name:<26}" + "".join(f"{value:>10.4f}" for value in values))


def header(title, names):
    print(f"\n{title:<26}" + "".join(f"{name:>10}" for name in names))


def as_cone_program(X, y, rows):
    """Minimise t subject to |y - Z b| <= t and |b| <= BOUND, in the unknowns (b, t)."""
    Z = np.column_stack([np.ones(len(y)), X, np.eye(len(y))[:, rows], np.zeros(len(y))])
    unit = np.eye(Z.shape[1])
    cones = [(Z, y, unit[-1], 0.0), (unit[:-1], np.zeros(len(unit) - 1), 0 * unit[0], -BOUND)]
    return jaxreg.solvers.cone_program(unit[-1], cones)


def huber_by_cones(X, y, rows, k, norm, bound):
    """Solve Huber's problem as the thesis does: a cone program on reweighted rows, repeated.

    The unknowns are (b, a, t), where abs(b) <= a expresses an L1 bound.
    """
    Z = np.column_stack([np.ones(len(y)), X, np.eye(len(y))[:, rows]])
    p, root, last = Z.shape[1], np.ones(len(y)), np.inf
    unit = np.eye(2 * p + 1)
    b, a, t = unit[:p], unit[p:-1], unit[-1]
    A = np.vstack([b - a, -b - a, a.sum(axis=0)])
    limits = np.append(np.zeros(2 * p), bound if norm == "l1" else p * bound)
    ball = [(b, np.zeros(p), 0 * t, -bound)] if norm == "l2" else []
    for _ in range(100):
        cones = [(root[:, None] * Z @ b, root * y, t, 0.0), *ball]
        coef = np.asarray(jaxreg.solvers.cone_program(t, cones, A, limits).x[:p])
        if np.max(np.abs(coef - last)) < 1e-5:
            break
        root, last = np.sqrt(k / np.maximum(np.abs(y - Z @ coef), k)), coef
    return coef


def draw(fits, rows, path):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(7, 3.5), layout="constrained")
    days = np.arange(1, 22)
    for (name, residuals), marker in zip(fits.items(), "os^", strict=True):
        axes.plot(days, residuals, marker, fillstyle="none", label=name)
    for row in rows:
        axes.axvline(row + 1, color="0.9", linewidth=8, zorder=0)
    axes.axhline(0, color="0.5", linewidth=0.8)
    axes.set(xlabel="day", ylabel="stack loss less prediction", xticks=days)
    axes.legend()
    figure.savefig(path, dpi=150)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--standard", action="store_true", help="use Brownlee's own table")
    parser.add_argument("--quick", action="store_true", help="leave out the bounded fits")
    parser.add_argument("--figure", metavar="PATH", help="save a plot of the residuals")
    args = parser.parse_args()

    X, y = jaxreg.datasets.stackloss()
    if not args.standard:
        X[9, 2] = 89

    search = jaxreg.stepwise_mean_shift(X, y)
    print("Stepwise search\n day  t value  Bonferroni p")
    for row, t, p in zip(search.candidates, search.step_tvalues, search.step_pvalues, strict=True):
        print(f"{row + 1:>4}{t:>9.3f}{p:>14.3f}")
    rows = np.flatnonzero(search.outliers)
    print("Selected days:", *rows + 1)

    fits = {
        "least squares": jaxreg.ols(X, y),
        "Huber": jaxreg.huber(X, y),
        "mean shift": jaxreg.mean_shift(X, y, rows),
    }
    if args.figure:
        draw({name: y - fit.predict(X) for name, fit in fits.items()}, rows, args.figure)
    if not args.quick:
        huber = {"loss": jaxreg.losses.Huber(1.5), "scale": 1.0}
        for name, options in {
            "squared, L2 bound": {"max_l2_norm": BOUND},
            "Huber, L2 bound": {"max_l2_norm": BOUND, **huber},
            "Huber, L1 bound of 60": {"max_l1_norm": 60.0, **huber},
        }.items():
            fits[name] = jaxreg.mean_shift(X, y, rows, penalize_intercept=True, **options)

    header("Estimates", ["intercept", "air", "water", "acid", *(f"day {i + 1}" for i in rows)])
    for name, fit in fits.items():
        show(name, [*fit.coef, *getattr(fit, "shift", ())])
    show(
        "t values of the mean shift",
        [*fits["mean shift"].tvalues, *fits["mean shift"].shift_tvalues],
    )
    if not args.quick:
        program = as_cone_program(X, y, rows)
        show("cone program, L2 bound", program.x[:-1])
        if not args.standard:
            show("the thesis's cone program", PUBLISHED)
        for name, norm, bound in ("L2 bound", "l2", BOUND), ("L1 bound of 60", "l1", 60.0):
            coef, direct = huber_by_cones(X, y, rows, 1.5, norm, bound), fits[f"Huber, {name}"]
            show(f"Huber by cones, {norm.upper()}", coef)
            gap = np.max(np.abs(coef - np.append(direct.coef, direct.shift)))
            print(f"  This is within {gap:.0e} of the direct fit.")
        print(f"The cone solver took {program.iterations} steps to a gap of {program.gap:.0e}.")

    header("Measures", ["MAE", "RMSE", "r", "R2", "adj. R2"])
    for name, fit in fits.items():
        found = jaxreg.fit_measures(fit)
        show(name, [found.mae, found.rmse, found.correlation, found.r2, found.adj_r2])


if __name__ == "__main__":
    main()
