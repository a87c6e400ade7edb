"""Every kind of container and dtype, through every entry point, gives one outcome."""

import datetime
import decimal
import warnings

import jax
import matplotlib
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import jaxreg
from jaxreg import checks

pytestmark = pytest.mark.slow

matplotlib.use("Agg")
KEY, RNG = jax.random.key(0), np.random.default_rng(0)
X = np.column_stack([RNG.permutation(24), np.arange(24) % 2]).astype(float)
Y = np.round(X @ [1, 2] + 3 * RNG.normal(size=24))
FRAME = pd.DataFrame(X, columns=["a", "b"])
MIXED = FRAME.astype({"a": "int64", "b": bool})


def coef(X, y, weights=None):
    return jaxreg.ols(X, y, weights=weights).coef


def drawn(X):
    panels = jaxreg.plot.scatter_matrix(X)
    points = [np.asarray(c.get_offsets()) for c in panels[1, 0].collections]
    matplotlib.pyplot.close("all")
    return np.concatenate(points)


ENTRIES = {
    "ols": lambda X: coef(X, Y),
    "predict": lambda X: jaxreg.ols(FRAME.to_numpy(), Y).predict(X),
    "check": lambda X: checks.breusch_pagan(jaxreg.ols(FRAME.to_numpy(), Y), X).statistic,
    "linalg": lambda X: jaxreg.linalg.householder_qr(X, mode="r"),
    "loo": lambda X: jaxreg.loo(coef, X, Y),
    "kfold": lambda X: jaxreg.kfold(coef, X, Y, key=KEY, folds=3),
    "bootstrap": lambda X: jaxreg.bootstrap(coef, X, tuple(Y), key=KEY, replicates=3),
    "batch": lambda X: jaxreg.batch(coef, in_axes=(None, 0))(X, Y[None]),
    "plot": drawn,
}
ACCEPTED = {
    "list": X.tolist(),
    "jax": jax.numpy.asarray(X),
    "int8": X.astype(np.int8),
    "uint64": X.astype(np.uint64),
    "big-endian": X.astype(">f8"),
    "longdouble": X.astype(np.longdouble),
    "object": X.astype(object),
    "decimal": np.vectorize(decimal.Decimal)(X),
    "unmasked": np.ma.masked_array(X, False),
    "pandas": FRAME,
    "pandas mixed": MIXED,
    "pandas nullable": MIXED.convert_dtypes(),
    "pandas arrow": MIXED.convert_dtypes(dtype_backend="pyarrow"),
    "polars": pl.from_pandas(MIXED),
    "arrow": pa.Table.from_pandas(MIXED),
}
DAYS = [datetime.date(2020, 1, 1 + i) for i in range(24)]
TEXT = list(map(str, X[:, 1]))
REFUSED = {
    "text": (X.astype(str), "text"),
    "pandas text": (FRAME.assign(b=TEXT), "text .* row 0, column 1"),
    "polars text": (pl.DataFrame({"a": X[:, 0], "b": TEXT}), "text .* row 0, column 1"),
    "arrow text": (pa.table({"a": X[:, 0], "b": TEXT}), "text .* row 0, column 1"),
    "pandas dates": (FRAME.assign(b=pd.to_datetime(DAYS)), "datetime.* column 1"),
    "polars dates": (pl.DataFrame({"a": X[:, 0], "b": DAYS}), "datetime.* column 1"),
    "arrow dates": (pa.table({"a": X[:, 0], "b": DAYS}), "datetime.* column 1"),
    "durations": (X.astype("m8[s]"), "timedelta"),
    "complex": (X.astype(complex), "complex"),
}
GAP = np.arange(24) == 3
MISSING = {
    "masked": np.ma.masked_array(X, np.outer(GAP, [True, False])),
    "pandas": MIXED.convert_dtypes().mask(np.outer(GAP, [True, False])),
    "polars": pl.DataFrame({"a": [None if i == 3 else 1 * i for i in range(24)], "b": X[:, 1]}),
    "list": [[None, 0.0] if gap else list(row) for gap, row in zip(GAP, X, strict=True)],
}


@pytest.mark.parametrize("entry", ENTRIES)
def test_containers_and_dtypes(entry):
    expected = ENTRIES[entry](X)
    for name, data in ACCEPTED.items():
        np.testing.assert_allclose(ENTRIES[entry](data), expected, 1e-9, 1e-12, err_msg=name)
    for data, message in REFUSED.values():
        with pytest.raises(ValueError, match=message):
            ENTRIES[entry](data)


@pytest.mark.parametrize("kind", MISSING)
def test_a_gap_is_never_read_as_a_number(kind):
    with pytest.raises(ValueError, match="NaN in row 3, column 0"):
        coef(MISSING[kind], Y)
    with pytest.warns(jaxreg.FitWarning, match="23 of 24 .*INVALID_INPUT"):
        refits = ENTRIES["loo"](MISSING[kind])
    np.testing.assert_array_equal(np.isfinite(refits).all(axis=1), GAP)


@pytest.mark.parametrize("entry", ["ols", "loo", "kfold", "bootstrap", "batch"])
def test_large_integers_do_not_wrap_without_x64(entry):
    large = X.astype(np.int64) * [10**9 + 1, 1]
    expected = ENTRIES[entry](large)
    with jax.enable_x64(False), pytest.warns(jaxreg.PrecisionWarning):
        found = ENTRIES[entry](large)
    if entry != "bootstrap":
        np.testing.assert_allclose(found, expected, 1e-2)
    np.testing.assert_allclose(np.mean(found[..., 1]) * 1e9, 1, 0.3)


SERIES = pd.Series(Y)
SPLINE = jaxreg.SmoothingSpline(1.0)
PAIRINGS = {
    "y": lambda s: jaxreg.ols(FRAME, s(SERIES)),
    "weights": lambda s: jaxreg.huber(X, SERIES, weights=s(FRAME.a)),
    "smooth": lambda s: jaxreg.smooth(FRAME.a, s(SERIES), SPLINE),
    "Z": lambda s: jaxreg.mixed_model(FRAME.a, SERIES, [s(FRAME)]),
    "omega": lambda s: jaxreg.gls(FRAME, Y, s(pd.DataFrame(np.eye(24)))),
    "omega columns": lambda s: jaxreg.gls(X, Y, s(pd.DataFrame(np.eye(24))).T),
    "sur": lambda s: jaxreg.sur([FRAME, s(FRAME)], FRAME),
    "mask": lambda s: jaxreg.mean_shift(FRAME, Y, s(FRAME.a > 21)),
    "group": lambda s: jaxreg.group_influence(jaxreg.ols(X, SERIES), s(FRAME.a > 21)),
    "held out": lambda s: jaxreg.fit_measures(jaxreg.ols(X, Y), FRAME, s(SERIES)),
    "groups": lambda s: checks.bartlett(jaxreg.ols(X, SERIES), s(FRAME.b)),
    "order_by": lambda s: checks.runs(jaxreg.ols(FRAME, Y), order_by=s(FRAME.a)),
    "check": lambda s: checks.breusch_pagan(jaxreg.ols(FRAME, Y), s(FRAME)),
    "loo": lambda s: jaxreg.loo(coef, FRAME, s(SERIES)),
    "kfold": lambda s: jaxreg.kfold(coef, FRAME, Y, key=KEY, weights=s(FRAME.a)),
    "batch": lambda s: jaxreg.batch(lambda a, b: a + b)(FRAME.a, s(SERIES)),
    "plot": lambda s: jaxreg.plot.residuals(jaxreg.ols(FRAME, Y), s(FRAME.a)),
    "flagged": lambda s: jaxreg.plot.residuals(jaxreg.ols(FRAME, Y), flagged=s(FRAME.a > 21)),
    "context": lambda s: jaxreg.formula.fit(jaxreg.ols, "a ~ z", FRAME, context={"z": s(SERIES)}),
}


@pytest.mark.parametrize("pairing", PAIRINGS)
def test_row_labels_must_agree(pairing):
    with pytest.raises(ValueError, match="other row labels.*row 0 is 23 .*reindex"):
        PAIRINGS[pairing](lambda values: values.iloc[::-1])


def test_row_labels_passed_as_row_numbers_warn():
    X, y = jaxreg.datasets.stackloss()
    frame = pd.DataFrame(X)
    with pytest.warns(UserWarning, match="looks like row labels"):
        jaxreg.group_influence(jaxreg.ols(frame[::-1], y[::-1]), frame.index[:3])
    with warnings.catch_warnings(action="error"):
        jaxreg.group_influence(jaxreg.ols(frame, y), frame.index[:3])
        jaxreg.group_influence(jaxreg.ols(frame[::-1], y[::-1]), [0, 1, 2])


def test_a_new_row_with_its_entries_in_another_order_is_refused():
    X, y = jaxreg.datasets.stackloss()
    frame = pd.DataFrame(X, columns=list("abc"))
    fit = jaxreg.lasso(frame[:20], y[:20], 5.0)
    with pytest.raises(ValueError, match="but the fit has the columns"):
        jaxreg.lasso_add_row(fit, frame.iloc[20][["c", "a", "b"]], y[20])
    added = jaxreg.lasso_add_row(fit, frame.iloc[20], y[20])
    np.testing.assert_allclose(added.coef, jaxreg.lasso(X, y, 5.0).coef, atol=1e-8)


def test_mixed_types_take_the_widest_precision():
    seconds, y = 1_700_000_000 + 5 * np.arange(24), np.float32(Y)
    slope = np.polyfit(seconds - seconds[0], Y, 1)[0]
    frame = pd.DataFrame({"t": pd.array(seconds, "double[pyarrow]")})
    for x in seconds, np.int32(seconds), seconds.tolist(), frame:
        np.testing.assert_allclose(jaxreg.ols(x, y).coef[1], slope, 1e-9)
    assert jax.eval_shape(jaxreg.ols, seconds, y).coef.dtype == np.float64
    for x in np.int16(X[:, 0]), X[:, 1] > 0, X[:, 0].tolist():
        assert jaxreg.ols(x, y).coef.dtype == np.float32
    fit = jaxreg.ols(np.float32(X[:, 0]), y)
    late, early = (checks.variance_function(fit, z).slopes for z in (seconds, seconds - seconds[0]))
    np.testing.assert_allclose(late, early, 1e-5)
