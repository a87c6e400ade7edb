"""Performance measures, grids, stopping rules and bootstrap intervals."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxreg

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)


def methods(key, n, shift=0.0):
    y = shift + jax.random.normal(key, (n,))
    median = {
        "estimate": jnp.median(y)[None],
        "stderr": 1.25 / n**0.5,
        "status": 16 * (y[0] > 1 + shift),
    }
    return {"mean": jaxreg.ols(y[:, None][:, :0], y), "median": median}


def test_monte_carlo_errors_match_the_spread_of_repeated_studies():
    rng = np.random.default_rng(0)
    a, noise = rng.normal(size=(2, 800, 400))
    s = np.sqrt(rng.chisquare(9, a.shape) / 9)

    def study(a, b, s):
        return jaxreg.performance({"a": a + 0.3, "b": b + 0.5}, 0.2, stderr=s, df=9.0)

    found = jax.jit(jax.vmap(study))(a, 0.6 * a + noise, s)
    for name in found.value.keys() - {"bias_eliminated_coverage"}:
        assert_allclose(
            np.std(found.value[name]["b"]), np.mean(found.mcse[name]["b"]), 0.1, err_msg=name
        )
    one = study(a[0], noise[0], s[0]).value
    assert_allclose(one["rmse"]["a"], np.sqrt(np.mean((a[0] + 0.1) ** 2)))
    half = stats.t.isf(0.025, 9) * s[0]
    assert one["coverage"]["a"] == np.mean(np.abs(a[0] + 0.1) <= half)
    assert one["bias_eliminated_coverage"]["a"] == np.mean(np.abs(a[0] - a[0].mean()) <= half)
    assert_allclose(one["relative_precision"]["b"], a[0].var() / noise[0].var() - 1)


def test_streamed_equals_stacked_and_failures_count_for_one_method(tmp_path):
    grid, options = {"n": [9], "shift": [0.5]}, {"column": None, "eliminate_bias": True}
    table = jaxreg.performance_grid(
        methods, KEY, 300, grid, lambda n, shift: shift, checkpoint=tmp_path, **options
    )
    stacked = jaxreg.performance(jaxreg.simulate(lambda key: methods(key, 9, 0.5), KEY, 300), 0.5)
    assert stacked.failed["mean"] == 0 and 30 < stacked.failed["median"] < 70
    both = pd.DataFrame(table).merge(pd.DataFrame(stacked.table()), on=["method", "measure"])
    assert len(both) == len(table["value"]) == 30
    assert_allclose(both[["value_x", "mcse_x"]], both[["value_y", "mcse_y"]], 1e-9, 1e-12)
    assert "failed" in jaxreg.report.table(table, "rmse") and "coverage" in stacked.summary()


def test_grids_take_names_lists_and_floats_that_set_shapes():
    def fn(key, n, share, draw):
        return {"size": jnp.zeros(int(share * n)).size, "pair": draw(key, (2,))}

    grid = {"n": [10], "share": [0.2, 0.5], "draw": {"Gauss": jax.random.normal}}
    table = jaxreg.simulate_grid(fn, KEY, 3, grid, reduce=False)
    assert table["size"].tolist() == [2] * 3 + [5] * 3 and set(table["draw"]) == {"Gauss"}
    assert table["pair[1]"][2] == jax.random.normal(jax.random.fold_in(KEY, 2), (2,))[1]
    listed = [{"n": n, "share": 0.5, "draw": jax.random.normal} for n in (4, 8)]
    table = jaxreg.simulate_grid(fn, KEY, 3, listed)
    assert table["mean"][table["quantity"] == "size"].tolist() == [2, 4]


def test_a_study_stops_at_its_monte_carlo_error(tmp_path):
    def run(most, **options):
        return jaxreg.simulate(jax.random.normal, KEY, most, mcse=0.02, **options)

    study = run(100_000, reduce=True)
    assert study.stderr <= 0.02 and 2300 < study.replicates < 3000
    with pytest.warns(UserWarning, match="raise replicates"):
        assert len(run(700, checkpoint=tmp_path)) == 700
    assert_allclose(np.mean(run(100_000, checkpoint=tmp_path)), study.mean)
    rare = jaxreg.simulate(lambda key: jax.random.normal(key) > 9, KEY, 9999, mcse=1e-3)
    assert len(rare) > 1700


def test_sample_size_agrees_with_the_z_test():
    found = jaxreg.sample_size(lambda key, n: jax.random.normal(key) + 0.2 * n**0.5 > 1.96, KEY)
    assert abs(found.n - 196) < 10 and found.power >= 0.8 and len(found.sizes) <= 9


def test_each_measure_counts_the_replicates_that_it_leaves_out():
    t = np.arange(-4.0, 6)
    estimates, stderr = {"a": np.where(t < -3, np.nan, t), "b": t}, np.where(t > 2, np.nan, 1)
    with pytest.warns(UserWarning, match="3 replicates of .* no usable stderr"):
        found = jaxreg.performance(estimates, 0.0, stderr=stderr)
    table = pd.DataFrame(found.table()).query("method == 'b'").set_index("measure")
    failed = {"bias": 0, "coverage": 3, "model_se": 3, "mse_difference": 1, "power_difference": 4}
    assert table["failed"][list(failed)].to_dict() == failed
    assert set(table["count"] + table["failed"]) == {10} and table["value"]["coverage"] == 3 / 7


def test_no_study_is_settled_by_a_handful_of_survivors():
    def rejects(key, n=0):
        return {"rejects": True, "status": 16 * (jax.random.uniform(key) > (1 if n > 20 else 0.02))}

    assert jaxreg.simulate(rejects, KEY, 10**5, reduce=True, mcse=0.05).count["rejects"] >= 128
    with pytest.warns(UserWarning, match="at n = 20 failed"):
        found = jaxreg.sample_size(rejects, KEY, low=20, high=21, replicates=500)
    assert (found.n, found.failed) == (21, 0) and found.failures[0] > 450
    assert np.isnan(found.powers[0])


def test_whole_fits_of_an_earlier_version_resume(tmp_path):
    def old(key):
        return {"coef": jax.random.normal(key), "status": 0, "_gone": 1.0}

    def new(key, shift=0):
        return {"coef": jax.random.normal(key) + shift, "status": 0, "stderr": 1.0}

    jaxreg.simulate(old, KEY, 40, checkpoint=tmp_path)
    manifest = json.loads((tmp_path / "manifest.json").read_text())
    (tmp_path / "manifest.json").write_text(json.dumps(manifest | {"software": "earlier"}))
    with pytest.raises(jaxreg.CheckpointError, match="different function"):
        jaxreg.simulate(lambda key: new(key, 1), KEY, 50, checkpoint=tmp_path)
    assert "_gone" in jaxreg.load_checkpoint(tmp_path)
    with pytest.warns(UserWarning, match="gained fields"):
        found = jaxreg.simulate(new, KEY, 50, checkpoint=tmp_path)
    assert_allclose(jaxreg.load_checkpoint(tmp_path)["coef"], found["coef"])


@pytest.mark.parametrize("method", ["percentile", "basic", "bca"])
def test_intervals_equal_scipys_on_the_same_resamples(method):
    x = np.random.default_rng(0).exponential(size=25)
    found = jaxreg.bootstrap_interval(jnp.std, x, KEY, replicates=500, level=0.9, method=method)
    before = stats.bootstrap((x,), np.std, n_resamples=2, method="basic")
    before.bootstrap_distribution = np.asarray(jaxreg.bootstrap(jnp.std, x, KEY, replicates=500))
    options = {"confidence_level": 0.9, "method": method, "bootstrap_result": before}
    peer = stats.bootstrap((x,), np.std, n_resamples=0, **options)
    assert_allclose(
        [found.low, found.high, found.stderr], [*peer.confidence_interval, peer.standard_error]
    )


def test_the_residual_bootstrap_has_the_classical_standard_errors():
    fit = jaxreg.ols(*jaxreg.datasets.stackloss())
    found = jax.jit(lambda fit: jaxreg.bootstrap_interval(lambda f: {"b": f.coef}, fit, KEY))(fit)
    assert_allclose(found.stderr["b"], fit.stderr, 0.06)
    assert "b[3]" in found.summary()


def test_a_whole_fit_gets_intervals():
    found = jaxreg.bootstrap_interval(jaxreg.ols, *jaxreg.datasets.stackloss(), KEY, replicates=99)
    assert np.all((found.low.coef < found.estimate.coef) & (found.estimate.coef < found.high.coef))


def test_an_interval_for_a_missing_estimate_is_refused():
    """A third of the resamples lack the bad row, which must not make a standard error."""
    x = np.append(np.arange(9.0), np.nan)
    with pytest.raises(ValueError, match="fn of the data is NaN"):
        jaxreg.bootstrap_interval(jnp.mean, x, KEY, replicates=30)
    found = jax.jit(lambda x: jaxreg.bootstrap_interval(jnp.mean, x, KEY, replicates=30))(x)
    assert found.status == jaxreg.Status.INVALID_INPUT and np.isnan(found.stderr)
    assert jaxreg.bootstrap_interval(jnp.nanmean, x, KEY, replicates=30).status == 0


def test_columns_whose_replicates_are_in_another_order_are_refused():
    a = pd.Series(np.arange(1.0, 6))
    b = a.iloc[::-1]
    for call in (
        lambda: jaxreg.performance(a, 0.0, stderr=b),
        lambda: jaxreg.performance({"a": a, "b": {"estimate": b}}, 0.0),
        lambda: jaxreg.summarize(a, status=b.astype(int)),
    ):
        with pytest.raises(ValueError, match="other row labels"):
            call()
    assert jaxreg.performance(a, 0.0, stderr=b.to_numpy()).count == 5


def test_large_integers_do_not_wrap_around_in_a_summary():
    big = 2**32 * np.arange(5)
    with jax.enable_x64(False):
        means = (
            jaxreg.performance(big, 0.0).value["bias"],
            jax.jit(lambda: jaxreg.performance(big, 0.0).value["bias"])(),
            jax.jit(lambda: jaxreg.summarize(big).mean)(),
        )
    np.testing.assert_allclose(means, 2**33, 1e-6)
