"""A small, untidy panel, and the dummies that absorbed effects stand for."""

import contextlib
import warnings

import numpy as np

import jaxreg

N, P = 120, 2


def panel(seed=0):
    """Return X, y, weights and labels, with singletons, rows of weight 0 and an empty firm."""
    rng = np.random.default_rng(seed)
    firm = np.append(rng.integers(0, 17, N - 4), [17, 18, 19, 19])
    year, batch = rng.integers(0, 6, N), rng.integers(0, 9, N)
    X = rng.normal(size=(N, P)) + rng.normal(size=(20, P))[firm]
    y = X @ [1, 0.2] + np.sin(firm) + np.cos(year) + rng.standard_t(4, N)
    w = rng.uniform(0.5, 2, N) * (np.arange(N) % 29 != 3) * (firm != 19)
    return X, y, w, {"firm": firm, "year": year, "state": firm % 7, "batch": batch}


def dummies(*factors):
    return np.column_stack([one[:, None] == np.unique(one)[1:] for one in factors]).astype(float)


@contextlib.contextmanager
def quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxreg.FitWarning)
        yield
