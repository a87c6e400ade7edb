"""Studies that gain methods, and methods that are tests, intervals or NumPy code."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxreg

KEY, GRID, CALLS = jax.random.key(0), {"shift": [0.0, 0.5]}, []
TRIM, HALVES = np.r_[0, np.ones(8), 0] / 8, np.repeat([0.05, 0.15], 5)


def counted(y):
    CALLS.append(1)
    return y.mean()


def study(*names, edit=1):
    def replicate(key, shift):
        y = shift + jax.random.normal(key, (10,))
        methods = {
            "mean": lambda: {
                "estimate": edit * y.mean(),
                "stderr": y.std(ddof=1) / 10**0.5,
                "df": 9,
            },
            "trimmed": lambda: jnp.sort(y) @ TRIM,
            "uneven": lambda: y @ HALVES,
            "host": lambda: jaxreg.on_host(counted)(y),
        }
        return {name: methods[name]() for name in names}

    return replicate


def run(fn, replicates=200, grid=GRID, **options):
    return pd.DataFrame(
        jaxreg.performance_grid(fn, KEY, replicates, grid, lambda shift: shift, **options)
    )


@pytest.mark.slow
def test_a_study_gains_methods_scenarios_and_replicates_and_changes_its_level(tmp_path):
    run(study("mean", "trimmed"), 100, {"shift": [0.5]}, checkpoint=tmp_path)
    first = {path: path.read_bytes() for path in tmp_path.rglob("chunk-*")}
    fn, options = study("uneven", "mean", "trimmed"), {"level": 0.9, "eliminate_bias": True}
    grown = run(fn, 4500, checkpoint=tmp_path, **options)
    pd.testing.assert_frame_equal(grown, run(fn, 4500, **options), rtol=1e-9)
    assert "mse_difference" in set(grown.measure)
    assert all(path.read_bytes() == content for path, content in first.items())

    stored = pd.DataFrame(jaxreg.load_checkpoint(tmp_path)).set_index(["shift", "replicate"])
    again = jaxreg.replay(fn, KEY, 4321, shift=0.5)
    assert_allclose(
        stored.loc[0.5, 4321][["mean.stderr", "uneven.estimate"]],
        [again["mean"]["stderr"], again["uneven"]],
    )


@pytest.mark.slow
def test_only_what_is_new_is_computed(tmp_path):
    run(study("host"), 1000, {"shift": [0.0]}, checkpoint=tmp_path, chunk_size=8)
    CALLS.clear()
    grown = run(study("host", "mean"), 1000, {"shift": [0.0]}, checkpoint=tmp_path, chunk_size=8)
    assert len(CALLS) < 100
    assert_allclose(grown.query("measure == 'bias_difference'").value, 0, atol=1e-14)


def test_an_edited_method_is_never_mixed(tmp_path):
    run(study("mean", "trimmed"), checkpoint=tmp_path)
    with pytest.raises(jaxreg.CheckpointError, match="different function"):
        run(study("mean", "trimmed", "uneven", edit=1.01), 400, checkpoint=tmp_path)
    pd.testing.assert_frame_equal(run(study("trimmed"), checkpoint=tmp_path), run(study("trimmed")))


def test_a_target_stops_a_stored_study_where_it_stops_another(tmp_path):
    fn, options = study("mean"), {"replicates": 10**5, "mcse": {"bias": 0.01}}
    pd.testing.assert_frame_equal(run(fn, checkpoint=tmp_path, **options), run(fn, **options))


def test_a_grid_loads_as_its_table(tmp_path):
    def draw(key, n, law):
        return {"sum": law(key, (n,)).sum()}

    grid = {"n": [12, 3], "law": {"flat": jax.random.uniform, "bell": jax.random.normal}}
    table = jaxreg.simulate_grid(draw, KEY, 50, grid, checkpoint=tmp_path)
    pd.testing.assert_frame_equal(
        pd.DataFrame(jaxreg.load_checkpoint(tmp_path)), pd.DataFrame(table)
    )
    for label in tmp_path.glob("*/scenario.json"):
        label.unlink()
    assert sorted(jaxreg.load_checkpoint(tmp_path)["mean"]) == sorted(table["mean"])


@pytest.mark.slow
def test_tests_intervals_and_scalars_are_judged_beside_fits():
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 2)), columns=["a", "b"])

    def replicate(key, slope):
        fit = jaxreg.ols(X, slope * X.b.values + jax.random.normal(key, (20,)))
        limits = fit.conf_int()[2]
        return {
            "fit": fit,
            "test": fit.wald([0, 0, 1]),
            "contrast": jaxreg.contrast(fit, [0, 0, 1]),
            "interval": {"low": limits[0], "high": limits[1]},
            "scalar": fit.coef[2],
        }

    table = jaxreg.performance_grid(
        replicate, KEY, 500, {"slope": [0.0, 0.4]}, lambda slope: slope, column="b"
    )
    found = pd.DataFrame(table).pivot(index=["slope", "measure"], columns="method", values="value")
    for measure, methods in {
        "power": "test contrast interval",
        "coverage": "contrast interval",
        "rmse": "scalar",
    }.items():
        for name in methods.split():
            assert_allclose(*(found.xs(measure, level=1)[one] for one in (name, "fit")))
    assert abs(found.loc[0.0, "size"]["test"] - 0.05) < 0.03 and (0.4, "size") not in found.index


def test_each_replicate_may_have_its_own_truth():
    def replicate(key, n):
        truth = 1 + jax.random.uniform(key)
        return {"theta": truth, "large": 1.1 * truth}

    table = jaxreg.performance_grid(replicate, KEY, 50, {"n": [1]}, "theta", relative=True)
    assert_allclose(table["value"][table["measure"] == "relative_bias"], 0.1)
    truth = np.arange(1.0, 7).reshape(3, 2)
    assert_allclose(jaxreg.performance(truth + [1, 2], truth).value["bias"], [1, 2])


def test_a_pvalue_at_the_level_rejects():
    found = jaxreg.performance({"pvalue": np.array([0.1, 0.11, np.nan, 0.01])}, 0.0, level=0.9)
    assert (found.value["size"], found.count, found.failed) == (2 / 3, 3, 1)


def test_exceptions_on_the_host_are_failures():
    def theil_sen(x, y):
        if y[0] > 1:
            raise ArithmeticError("too large")
        return {"estimate": stats.theilslopes(y, x).slope}

    wrapped = jaxreg.on_host(theil_sen, {"estimate": ()})

    def replicate(key):
        y = jax.random.normal(key, (9,))
        return y, wrapped(jnp.arange(9.0), y)["estimate"]

    with pytest.warns(UserWarning, match="too large"):
        y, slopes = map(np.asarray, jaxreg.simulate(replicate, KEY, 40))
    assert_array_equal(np.isnan(slopes), y[:, 0] > 1)
    assert_allclose(slopes[y[:, 0] <= 1], [stats.theilslopes(one).slope for one in y[y[:, 0] <= 1]])
