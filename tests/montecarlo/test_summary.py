import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxreg
from jaxreg._runtime import cache

KEY = jax.random.key(1)


def draw(key):
    z = jax.random.normal(key, (3,))
    return {
        "far": 1e9 + z[:2],
        "holes": jnp.where(z[0] > 1, jnp.nan, z[1]),
        "hit": z[1] > 0,
        "status": jnp.where(z[2] > 1, jaxreg.Status.NOT_CONVERGED.value, 0),
    }


@pytest.mark.parametrize("route", ["stacked", "streamed", "traced"])
def test_failures_are_left_out_and_counted(route):
    out = jaxreg.simulate(draw, KEY, 1003, chunk_size=8)
    summary = {
        "stacked": lambda: jaxreg.summarize(out),
        "streamed": lambda: jaxreg.simulate(draw, KEY, 1003, chunk_size=8, reduce=True),
        "traced": lambda: jax.jit(jaxreg.summarize)(out),
    }[route]()
    good = np.asarray(out["status"]) == 0
    assert summary.flag_counts["NOT_CONVERGED"] == np.sum(~good) > 0
    for name in ("far", "holes", "hit"):
        values = np.asarray(out[name], float)[good]
        count = np.sum(~np.isnan(values), axis=0)
        variance = np.nanvar(values, axis=0, ddof=1)
        np.testing.assert_allclose(summary.mean[name], np.nanmean(values, axis=0), rtol=1e-13)
        np.testing.assert_allclose(summary.variance[name], variance, rtol=1e-6)
        np.testing.assert_allclose(summary.stderr[name], np.sqrt(variance / count), rtol=1e-6)
        np.testing.assert_array_equal(summary.failed[name], 1003 - count)
    assert f"NOT_CONVERGED={np.sum(~good)}" in repr(summary)


def test_nothing_but_failures_gives_nan():
    summary = jaxreg.summarize(np.ones(4), status=np.ones(4, int))
    assert np.isnan(summary.mean) and np.isnan(summary.stderr) and summary.failed == 4


def test_a_grid_is_one_tidy_table_and_floats_share_a_compilation(tmp_path):
    jax.clear_caches()

    def fn(key, n, sd):
        return {"total": sd * jax.random.normal(key, (n,)).sum(), "pair": jnp.array([n, sd])}

    grid = {"n": [1, 4], "sd": np.array([1.0, 3.0])}
    table = pd.DataFrame(jaxreg.simulate_grid(fn, KEY, 4000, grid, checkpoint=tmp_path))
    whole = [one for one in cache.caches().programs.values.values() if one.tree is not None]
    assert len(whole) == 2 and len(list(tmp_path.iterdir())) == 4
    assert list(table["quantity"][:3]) == ["pair[0]", "pair[1]", "total"] and len(table) == 12
    totals = table[table["quantity"] == "total"]
    np.testing.assert_allclose(totals["variance"], totals["n"] * totals["sd"] ** 2, rtol=0.1)
    with pytest.raises(ValueError, match="rename"):
        jaxreg.simulate_grid(fn, KEY, 10, {"mean": [1]})


def test_the_printed_summary_counts_the_failures():
    values = np.where(np.arange(1000) < 123, np.nan, 2.0)
    assert jaxreg.summarize({"a": values}).summary().split()[-2:] == ["877", "123"]
