"""The search for rows that overturn a sign, its bound, and clustered covariances.

The nightlights data (Martínez, 2022, as distributed by Freund and Hopkins) are not ours to ship.
Name the folder that holds ``nightlights.csv.gz`` in ``JAXREG_DATA`` to run those jobs.
"""

import os
import pathlib

import numpy as np

import jaxreg
from benchmarks.harness import job
from benchmarks.jobs.large import ten_signals, with_ones


def nightlights():
    import pandas as pd

    path = pathlib.Path(os.environ.get("JAXREG_DATA", "")) / "nightlights.csv.gz"
    if path.exists():
        formula = "lngdp14 ~ lndn13_fiw + fiw + fiw2 + lndn13 + C(year) + countrycode"
        return jaxreg.formula.fit(jaxreg.ols, formula, pd.read_csv(path))


def greedy(design, y, column):
    """Drop the row of largest exact effect until the sign changes, by updates of rank one."""
    u, triangle = np.linalg.qr(design)
    contrast = np.linalg.solve(triangle.T, np.eye(len(triangle))[column])
    estimate, inverse = contrast @ (y @ u), np.eye(len(triangle))
    r, z, h = y - u @ (y @ u), np.sign(estimate) * u @ contrast, np.einsum("ij,ij->i", u, u)
    left, kept = abs(estimate), h < 1 - 1e-8
    for count in range(1, len(y)):
        gains = np.divide(z * r, 1 - h, out=np.full(len(y), -np.inf), where=kept & (h < 1 - 1e-8))
        i = gains.argmax()
        if (left := left - gains[i]) < 0:
            return count
        direction = inverse @ u[i]
        overlap, gain, kept[i] = u @ direction, 1 / (1 - h[i]), False
        r, z, h = r + gain * r[i] * overlap, z + gain * z[i] * overlap, h + gain * overlap**2
        inverse += gain * np.outer(direction, direction)


@job("sensitivity")
def search(run):
    if (fit := nightlights()) is None:
        return
    X, y = np.asarray(fit.X), np.asarray(fit.y)
    count = run.ours("sensitivity of a fit, 3,895 x 208", lambda: jaxreg.sensitivity(fit, 1).count)
    design = with_ones(X)
    peer = run.peer(
        "NumPy greedy search with its QR", lambda: lambda: greedy(design, y, 1), floor=1
    )
    run.agree([count], [peer], 0)
    found = jaxreg.sensitivity(fit, 1)
    bound = run.ours(
        "lower bound of sensitivity, 3,895 x 208", lambda: found.lower_bound, max_megabytes=2000
    )
    run.note(f"at least {bound} rows; {count} were found")


@job("sensitivity-large")
def large(run):
    X, y = ten_signals(1_000_000, 9)
    fit = jaxreg.ols(X, y - 0.98 * X[:, 0])
    label = "sensitivity, n = 1,000,000, p = 10"
    count = run.ours(label, lambda: jaxreg.sensitivity(fit, 1).count, max_megabytes=2000)
    run.note(f"{count:,} rows")


@job("cr2")
def clusters(run):
    X, y = ten_signals(5000, 9)
    g = np.arange(len(y)) % 50

    def stderr():
        fit = jaxreg.ols(X, y, cov_type="CR2", clusters=g)
        return np.stack([fit.stderr, fit.df_coef]), fit.pvalues

    ours = run.ours("CR2 with p-values, n = 5,000, p = 10, 50 clusters", stderr)[0]
    code = 't <- coef_test(lm(y ~ X), "CR2", cluster = g); c(t$SE, t$df_Satt)'
    data = {"X": X[None], "y": y[None], "g": g[None]}
    theirs = run.r("clubSandwich", code, data, packages=["clubSandwich"], floor=20)
    run.agree(ours[None], theirs, 1e-9)
    X, y = ten_signals(1_000_000, 9)
    g = np.arange(len(y)) % 50
    run.ours("CR2 with p-values, n = 1,000,000, p = 10, 50 clusters", stderr, max_megabytes=2000)
