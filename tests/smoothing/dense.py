"""Smoother matrices written out from their definitions, and the data that the tests share."""

import json
import math
import pathlib

import numpy as np
from scipy.interpolate import CubicSpline

REFERENCE = pathlib.Path(__file__).parents[1] / "reference"
R = json.loads((REFERENCE / "smoothing.json").read_text())
X, Y, Z, W = (np.array(R[name]) for name in ("x", "y", "Z", "w"))
N = len(X)

SHAPES = {
    "gaussian": lambda u: np.exp(-u * u / 2),
    "uniform": lambda u: 1.0 * (abs(u) <= 1),
    "triangular": lambda u: np.maximum(1 - abs(u), 0),
    "epanechnikov": lambda u: np.maximum(1 - u * u, 0),
    "biweight": lambda u: np.maximum(1 - u * u, 0) ** 2,
    "triweight": lambda u: np.maximum(1 - u * u, 0) ** 3,
}


def local(x, w, at, bandwidth, degree=1, kernel="gaussian", derivative=0):
    rows = []
    for target in at:
        root = np.sqrt(w * SHAPES[kernel]((x - target) / bandwidth))
        design = np.vander(x - target, degree + 1, increasing=True)
        rows.append(np.linalg.pinv(root[:, None] * design)[derivative] * root)
    return math.factorial(derivative) * np.array(rows)


def spline(x, w, at, penalty, derivative=0):
    """Penalise the natural interpolants of the distinct x, and continue them as lines."""
    knots = np.unique(x[w > 0])
    basis = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")

    def evaluate(points, order=0):
        inside = np.clip(points, knots[0], knots[-1])
        beyond = (points - inside)[:, None]
        if order == 0:
            return basis(inside) + beyond * basis(inside, 1)
        return basis(inside, order) * ((beyond == 0) | (order == 1))

    gaps, middles = np.diff(knots), (knots[1:] + knots[:-1]) / 2
    gauss = np.concatenate([middles - gaps / 12**0.5, middles + gaps / 12**0.5])
    rough = np.sqrt(np.tile(gaps, 2) / 2)[:, None] * basis(gauss, 2)
    return evaluate(at, derivative) @ ridge(evaluate(x), w, penalty**0.5 * rough)


def truncated(x, knots, degree):
    beyond = x[:, None] - knots
    return np.hstack([np.vander(x, degree + 1, increasing=True), (beyond > 0) * beyond**degree])


def penalized_spline(x, w, at, penalty, knots, degree):
    rough = np.eye(degree + 1 + len(knots))[degree + 1 :]
    design = truncated(x, knots, degree)
    return truncated(at, knots, degree) @ ridge(design, w, penalty**0.5 * rough)


def ridge(design, w, rough):
    stacked = np.vstack([np.sqrt(w)[:, None] * design, rough])
    return np.linalg.pinv(stacked)[:, : len(w)] * np.sqrt(w)


def partial_linear(S, Z, w, speckman=True):
    """Return the matrices that take y to the coefficients and to the fitted values."""
    rough = Z - S @ Z
    left = (rough if speckman else Z).T * w
    A = np.linalg.solve(left @ rough, left @ (np.eye(len(w)) - S))
    return A, S + rough @ A


def criterion(name, H, y, w, noise=None):
    e, n, edf = y - H @ y, np.sum(w > 0), np.trace(H)
    rss = w @ e**2
    return {
        "cv": lambda: w @ (e / (1 - np.diag(H))) ** 2,
        "gcv": lambda: rss / (1 - edf / n) ** 2,
        "cp": lambda: rss + 2 * noise * edf,
        "aic": lambda: np.log(rss) + 2 * edf / n,
        "aicc": lambda: np.log(rss / n) + 1 + 2 * (edf + 1) / (n - edf - 2),
    }[name]()


def close(actual, expected, tolerance=1e-9):
    """Compare relative to the largest expected entry."""
    expected = np.asarray(expected, float)
    assert np.shape(actual) == expected.shape
    size = np.nanmax(np.abs(expected), initial=0)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * size)
