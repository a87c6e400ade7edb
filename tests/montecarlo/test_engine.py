import functools
import os

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxreg
from jaxreg._runtime.jaxprs import walk
from jaxreg.montecarlo.engine import _batch, _job, _plan

KEY = jax.random.key(3)
RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(21, 3)), RNG.normal(size=(37, 21))


def coef(X, y, weights=None):
    return jaxreg.ols(X, y, weights=weights).coef


def lstsq(X, y):
    return np.linalg.lstsq(np.column_stack([np.ones(len(X)), X]), y)[0]


def draw(key):
    return {"x": jax.random.normal(key, (2,)), "key": key, "constant": 1.5}


def job_of(fn, count, *args, axes, **options):
    return _job.make_job(_batch._call, fn, count, (args, {}), _plan.Options(**options), axes)


@pytest.mark.parametrize("chunk_size", [None, 1, 5, 100])
def test_results_do_not_depend_on_the_chunk_size(chunk_size):
    out = jaxreg.simulate(draw, KEY, 37, chunk_size=chunk_size)
    keys = jax.vmap(jax.random.fold_in, (None, 0))(KEY, np.arange(37))
    np.testing.assert_array_equal(out["key"] == keys, True)
    np.testing.assert_allclose(out["x"], jax.vmap(draw)(keys)["x"], rtol=1e-14)
    np.testing.assert_array_equal(out["constant"], np.full(37, 1.5))


def test_an_uneven_last_chunk_new_values_and_new_counts_compile_once():
    traces, compiles = [], []

    def fn(row, scale):
        traces.append(1)
        return row.sum() * scale

    def listen(event, duration, **_):
        compiles.extend([event] * event.endswith("backend_compile_duration"))

    run = jaxreg.batch(fn, in_axes=(0, None), chunk_size=5)
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        first, second = run(Y, 2.0), run(Y[:13] + 1, 3.0)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    np.testing.assert_allclose(first, 2 * Y.sum(1))
    np.testing.assert_allclose(second, 3 * (Y[:13] + 1).sum(1))
    assert len(traces) == 1 and len(compiles) <= 2  # The shared work, and the chunks.


def test_a_shared_design_is_factorised_once():
    job = job_of(coef, len(Y), X, Y, axes=[None, 0], chunk_size=5)
    names = [{e.primitive.name for e in j.eqns} for j in job.program.parts[:2]]
    assert "custom_jvp_call" in names[0] and "custom_jvp_call" not in names[1]
    np.testing.assert_allclose(job.stack()[0], [lstsq(X, y) for y in Y], atol=1e-13)


def test_axes_pytrees_keywords_and_keys():
    def fn(pair, key, name, *, shift):
        return pair["a"] @ pair["b"] + jax.random.uniform(key) + shift + len(name)

    args = {"a": Y.T, "b": Y[0]}, jax.random.split(KEY, 37)
    axes = {"a": -1, "b": None}, 0
    out = jaxreg.batch(fn, in_axes=(*axes, None), chunk_size=8)(*args, "abc", shift=Y[:, 0])
    expected = jax.vmap(functools.partial(fn, name="abc"), axes)(*args, shift=Y[:, 0])
    np.testing.assert_allclose(out, expected)


@pytest.mark.slow
def test_nested_traced_and_differentiated():
    def study(scale):
        def replicate(key):
            y = scale * jax.random.normal(key, (7,))
            return jaxreg.loo(lambda y, weights: weights @ y**2, y, chunk_size=3).sum()

        return jaxreg.simulate(replicate, KEY, 10, chunk_size=4, reduce=True).mean

    value = study(2.0)
    np.testing.assert_allclose(jax.jit(jax.value_and_grad(study))(2.0), [value, value])
    np.testing.assert_allclose(jax.jvp(study, (2.0,), (1.0,))[1], value)


def test_the_chunk_respects_the_memory_budget(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: {0, 1}, raising=False)

    def chunk(budget):
        return job_of(
            lambda x: jnp.outer(x, x).max(), 37, Y, axes=[0], max_memory=budget
        ).plan.chunk

    assert chunk(1) == 1 < chunk(2**18) and chunk(2**16) * 21 * 21 * 8 <= 2**16


def test_the_users_own_lapack_batches_are_kept_small():
    # Two such calls at once would block each other for good on a two-core machine.
    stack = np.zeros((600, 100, 5))
    fn = functools.partial(jnp.linalg.qr, mode="r")
    for chunk_size in (None, 256):
        assert job_of(fn, 600, stack, axes=[0], chunk_size=chunk_size).plan.chunk * 2500 < 2e5


def test_jaxregs_own_factorisations_need_no_guard():
    def fn(X):
        return jaxreg.ridge(X[:, 1:], X[:, 0], "gcv").coef

    plan = job_of(fn, 600, np.zeros((600, 60, 21)), axes=[0], chunk_size=256).plan
    assert plan.chunk == 256 and plan.threads > 1


def test_only_the_fields_taken_are_computed():
    def operations(field):
        def fn(y):
            return getattr(jaxreg.influence(jaxreg.ols(y[::-1], y)), field)

        body = job_of(fn, 37, Y, axes=[0]).program.body
        return {eqn.primitive.name for eqn in walk(body)}

    assert "log" in operations("cook_weisberg") - operations("cook")


def test_loo_equals_deleting_each_row():
    fits = jaxreg.loo(jaxreg.ols, pd.DataFrame(X), Y[0].tolist())
    expected = np.array([lstsq(np.delete(X, i, 0), np.delete(Y[0], i)) for i in range(21)])
    np.testing.assert_allclose(fits.coef, expected, atol=1e-13)
    held_out = Y[0] - expected[:, 0] - np.sum(X * expected[:, 1:], axis=1)
    np.testing.assert_allclose(np.diagonal(fits.residuals), held_out, atol=1e-13)


def test_kfold_holds_each_row_out_once_in_balanced_folds():
    w = np.where(np.arange(21) % 7 == 0, 0, 2.0)
    used = np.asarray(jaxreg.kfold(lambda y, weights: weights, Y[0], folds=4, key=KEY, weights=w))
    np.testing.assert_array_equal(used.sum(0), 3 * w)
    assert sorted((used[:, w > 0] == 0).sum(1)) == [4, 4, 5, 5]


def test_bootstrap_draws_whole_rows_uniformly_from_those_in_use():
    rows, w = np.arange(10.0), np.array([0, 1, 2, 3, 4, 0, 6, 7, 8, 9.0])
    a, b, used = map(
        np.asarray,
        jaxreg.bootstrap(
            lambda a, b, weights: (a, b, weights), rows, -rows, key=KEY, replicates=2000, weights=w
        ),
    )
    np.testing.assert_array_equal(a, -b)
    np.testing.assert_array_equal(used, a * (np.arange(10) < 8))
    counts = np.bincount(a[used > 0].astype(int))
    np.testing.assert_allclose(counts, 2000 * (w > 0), rtol=0.08)


def test_progress_bar(capsys):
    jaxreg.simulate(draw, KEY, 37, chunk_size=5, progress=True)
    assert "37/37" in capsys.readouterr().err
    jaxreg.simulate(draw, KEY, 37, chunk_size=5)
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxreg.batch(coef)(X, Y), r"same, positive, number.*\[21, 37\]"),
        (lambda: jaxreg.batch(coef, in_axes=(0,))(X, Y), "in_axes"),
        (lambda: jaxreg.batch(coef)(X, 1.0), "no axis 0"),
        (lambda: jaxreg.batch(coef, chunk_size=0), "chunk_size"),
        (lambda: jaxreg.batch(coef, mesh=2), "mesh"),
        (lambda: jaxreg.simulate(draw, 0, 5), "key"),
        (lambda: jaxreg.simulate(draw, KEY, 0), "replicates"),
        (lambda: jaxreg.loo(coef, X, Y), "same number of rows"),
        (lambda: jaxreg.loo(coef, X, Y[0], weights=-np.ones(21)), "weights.*row 0"),
        (lambda: jaxreg.kfold(coef, X, Y[0], key=KEY, folds=22), "folds.*at most 21"),
    ],
)
def test_bad_calls(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_float64_data_warn_once_when_x64_is_off():
    with jax.enable_x64(False), pytest.warns(jaxreg.PrecisionWarning) as caught:
        out = jaxreg.batch(jnp.vdot, chunk_size=5)(Y, Y)
    assert len(caught) == 1 and out.dtype == np.float32
