"""One shape for all data sets, so that each estimator compiles once.

Missing rows get weight 0, and missing columns are zero and therefore aliased.
"""

import json
import pathlib
import warnings

import jax
import numpy as np

import jaxreg

ROWS, COLUMNS = 100, 5
KEY = jax.random.key(0)
REFERENCE = pathlib.Path(__file__).parents[2] / "reference" / "breakdown.json"
SETS = json.loads(REFERENCE.read_text())["sets"]


def padded(array, shape):
    array = np.asarray(array, float)
    return np.pad(array, [(0, full - size) for full, size in zip(shape, array.shape, strict=True)])


def fit(estimator, X, y, weights=None, key=KEY, **options):
    """Return a fit of the padded data, in NumPy arrays."""
    weights = padded(np.ones(len(y)) if weights is None else weights, [ROWS])
    X, y = padded(X, (ROWS, COLUMNS)), padded(y, [ROWS])
    with warnings.catch_warnings(action="ignore", category=jaxreg.FitWarning):
        return jax.device_get(estimator(X, y, weights=weights, key=key, **options))


def reference_set(name):
    table = np.array(SETS[name]["table"], float)
    return table[:, :-1], table[:, -1]


def clean_data(seed=0, n=ROWS):
    """Return data whose coefficients are all 1."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, COLUMNS))
    return X, 1 + X.sum(axis=1) + 0.5 * rng.normal(size=n)
