import pickle

import jax
import numpy as np
import pandas as pd
import pytest

import jaxreg
from jaxreg import FitWarning, Status
from jaxreg.formula import MissingRowsWarning, fit
from jaxreg.formula._buckets import padded_sizes


def panel(sizes=(12, 30, 19, 25)):
    """Return shuffled rows of ragged groups, whose labels do not come in order."""
    rng, n = np.random.default_rng(0), sum(sizes)
    step = np.concatenate([np.arange(size) for size in sizes])
    frame = pd.DataFrame(
        {
            "g": np.repeat(list("dbca")[: len(sizes)], sizes),
            "t": pd.Timestamp("2020-01-01") + pd.to_timedelta(step, "D"),
            "x": rng.normal(size=n),
            "w": rng.uniform(0.5, 2, n),
            "kind": np.array(list("pqr"))[step % 3],
        },
        index=[f"r{i}" for i in range(n)],
    )
    frame["firm"] = frame.g + (step % 5).astype(str)
    frame["y"] = 1 + frame.x * np.repeat(np.arange(len(sizes)), sizes) + rng.normal(size=n)
    frame["count"] = rng.poisson(3 * frame.w)
    return frame.iloc[rng.permutation(n)]


def close(ours, theirs, tolerance=1e-8):
    np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance)


@pytest.mark.slow
def test_groups_equal_statsmodels_with_weights_clusters_and_gaps():
    smf = pytest.importorskip("statsmodels.formula.api")
    frame = panel()
    frame.loc["r3", "x"], frame.loc["r20", "g"], frame.loc["r50", "firm"] = np.nan, None, None
    with pytest.warns(MissingRowsWarning, match="Left out 3 of 86"):
        fits = fit(jaxreg.ols, "y ~ x", frame, by="g", weights="w", cov_type="CR1", clusters="firm")
    table, rows = fits.coef_frame(level=0.9), fits.to_frame()
    assert list(fits) == list("abcd") and table.index.names == ["g", "term"]
    assert rows.index.equals(frame.index) and np.isnan(rows.fitted["r20"])
    for i, (label, part) in enumerate(frame.dropna().groupby("g")):
        options = {"cov_kwds": {"groups": pd.factorize(part.firm)[0]}, "use_t": True}
        peer = smf.wls("y ~ x", part, weights=part.w).fit(cov_type="cluster", **options)
        theirs = [peer.params, peer.bse, peer.tvalues, peer.pvalues, peer.conf_int(0.1)]
        close(table.loc[label], np.column_stack(theirs))
        close(rows.residuals[part.index], peer.resid)
        close(fits.predict(part), peer.fittedvalues)
        close(fits.group_frame().loc[label, ["counts", "r2"]], [len(part), peer.rsquared])
        close(fits.cov[i], peer.cov_params())
    own = pickle.loads(pickle.dumps(fits))["d"]
    close(own.stderr, fits.stderr[3])
    assert own.to_frame().index.equals(frame.index[frame.g == "d"])
    assert own.with_covariance("CR1", clusters="kind").stderr.shape == (2,)
    with pytest.warns(FitWarning, match="1 of 2 rows"):
        assert np.isnan(fits.predict({"g": ["a", "z"], "x": [0, 0]})).tolist() == [False, True]
    with pytest.raises(KeyError, match="No fits have the label 'z'"):
        fits["z"]
    assert "Left out as missing" in str(fits.summary())


@pytest.mark.parametrize(
    ("estimator", "options"),
    [(jaxreg.ols, {}), pytest.param(jaxreg.lasso, {"penalty": 0.01}, marks=pytest.mark.slow)],
)
def test_lost_levels_and_empty_groups_are_flagged_and_blank(estimator, options):
    frame = panel()
    frame = frame[~(frame.g + frame.kind).isin(["br", "cp"])]
    frame = frame.assign(w=frame.g != "d")
    with pytest.warns(FitWarning, match="TOO_FEW_ROWS in d; RANK_DEFICIENT in b, c"):
        fits = fit(estimator, "y ~ x + kind", frame, by="g", weights="w", **options)
    assert np.isnan(fits.coef).tolist() == [[0, 0, 0, 0], [0, 0, 0, 1], [1, 0, 1, 1], [1, 1, 1, 1]]
    close(fits.coef[1, :3], fit(estimator, "y ~ x + kind", frame[frame.g == "b"], **options).coef)
    with pytest.warns(FitWarning, match="12 of .* cannot determine"):
        close(fits.predict(frame), fits.fitted)
    if estimator is jaxreg.ols:
        with pytest.warns(FitWarning, match="cannot determine"):
            assert np.isnan(fits.predict({"g": "c", "x": 0, "kind": "p"}))


def test_a_group_of_too_few_rows_shows_nothing():
    frame = panel((1, 30, 2))
    with pytest.warns(FitWarning, match="TOO_FEW_ROWS in c, d"):
        fits = fit(jaxreg.ols, "y ~ x", frame, by="g")
    assert np.isnan(fits.coef[1:]).all() and np.isnan(fits.r2[1:]).all()
    assert np.array_equal(np.isnan(fits.residuals), frame.g != "b")


def test_a_second_frame_compiles_nothing(caplog):
    fit(jaxreg.ols, "y ~ x", panel(), by="g")
    with jax.log_compiles():
        fit(jaxreg.ols, "y ~ w", panel((13, 28, 19, 21)), by="g")
    assert "Compiling" not in caplog.text


def test_several_columns_keep_the_order_of_categories():
    frame = panel((20, 30))
    frame = frame.assign(g=pd.Categorical(frame.g, list("dzb")), high=frame.w > 1.2)
    fits = fit(jaxreg.ols, "y ~ .", frame[["y", "x", "g", "high"]], by=["g", "high"])
    assert list(fits) == [("d", False), ("d", True), ("b", False), ("b", True)]
    part = frame[(frame.g == "b") & frame.high]
    close(fits.coef[3], np.polyfit(part.x, part.y, 1)[::-1])
    close(fits["b", True].coef, fits.coef[3])
    close(fits.predict(frame.astype({"g": str})), fits.fitted)


def test_windows_equal_rolling_ols():
    rolling = pytest.importorskip("statsmodels.regression.rolling")
    frame = panel()
    frame.loc["r25", "y"] = np.nan
    with pytest.warns(MissingRowsWarning):
        fits = fit(jaxreg.ols, "y ~ x", frame, by="g", window=10, min_rows=4, order_by="t")
    for label, part in frame.sort_values("t").groupby("g"):
        X, places = (
            np.column_stack([np.ones(len(part)), part.x]),
            frame.index.get_indexer(part.index),
        )
        peer = rolling.RollingOLS(part.y.to_numpy(), X, 10, min_nobs=4, expanding=True).fit()
        close(np.asarray(fits.coef)[places], peer.params)
        close(np.asarray(fits.stderr)[places], peer.bse)
        close(np.asarray(fits.residuals)[places], part.y - np.sum(X * peer.params, axis=1))
        close(fits.predict({"g": label, "x": 2}), peer.params[-1] @ [1, 2])
        close(fits[label, part.t.iloc[-2]].coef, peer.params[-2])
    assert np.sum(np.asarray(fits.status) == Status.TOO_FEW_ROWS) == 4 * 3


def test_sizes_are_few_and_waste_little():
    rng = np.random.default_rng(0)
    assert set(padded_sizes(rng.integers(10, 201, 10_000), 4)) <= {100, 160, 200}
    for lengths in np.r_[np.full(999, 20), 100_000], (10 / rng.random(5000) ** 1.2).astype(int):
        sizes = padded_sizes(lengths, 4)
        assert np.all(sizes >= lengths) and sizes.sum() < 3 * lengths.sum()
        assert len(set(sizes)) <= 6


@pytest.mark.slow
def test_buckets_and_blocks_do_not_show(monkeypatch):
    frame = panel((12, 3000, 19, 25))
    monkeypatch.setattr("jaxreg.formula._buckets._FEW_ROWS", 1)
    monkeypatch.setattr("jaxreg.formula._by._BLOCK_ENTRIES", 128)
    fits = fit(jaxreg.ols, "y ~ x", frame, by="g")
    close(fits.coef, [np.polyfit(part.x, part.y, 1)[::-1] for _, part in frame.groupby("g")])
    close(fits.fitted + fits.residuals, frame.y)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("estimator", "formula", "options"),
    [
        ("ols", "y ~ x | kind", {"cov_type": "HAC", "time": "t", "lags": 2}),
        ("glm", "count ~ x + offset(log(w))", {"family": "poisson"}),
    ],
)
def test_each_group_equals_its_own_fit(estimator, formula, options):
    frame, estimator = panel(), getattr(jaxreg, estimator)
    fits = fit(estimator, formula, frame, by="g", **options)
    for label, part in frame.groupby("g"):
        own = fit(estimator, formula, part, **options)
        close(fits.coef_frame().loc[label], own.coef_frame())
        close(fits.predict(part), own.predict(part))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "gg"}, "no column 'gg'"),
        ({"order_by": "t"}, "Name a column in by"),
        ({"window": 5, "min_rows": 6}, "at most 5"),
        ({"window": 5, "order_by": "t"}, "t is the same in"),
        ({"window": 5, "order_by": "firm"}, "holds text"),
        ({"window": 31, "by": "g"}, "none has more than 30"),
    ],
)
def test_bad_splits_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fit(jaxreg.ols, "y ~ x", panel(), **options)


def test_what_is_not_one_eager_fit_is_refused():
    with pytest.raises(TypeError, match="got a RidgePath"):
        fit(jaxreg.ridge_path, "y ~ x", panel(), by="g")
    with pytest.raises(ValueError, match="numbers of rows"):
        fit(jaxreg.mean_shift, "y ~ x", panel(), [0, 1], by="g")
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(lambda w: fit(jaxreg.ols, "y ~ x", panel(), by="g", weights=w).coef)(np.ones(86))


def test_a_lag_across_groups_warns():
    with pytest.warns(MissingRowsWarning), pytest.warns(UserWarning, match="its own by="):
        fit(jaxreg.ols, "y ~ lag(x)", panel(), by="g")


def test_an_estimator_keeps_its_own_window():
    def recent(X, y, window):
        return jaxreg.ols(X[-window:], y[-window:]).coef

    frame = panel()
    close(fit(recent, "y ~ x", frame, window=9), fit(jaxreg.ols, "y ~ x", frame[-9:]).coef)
