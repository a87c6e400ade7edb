"""Eager calls: no result depends on padding, or on whether NumPy or XLA ran it."""

import subprocess
import sys

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxreg
from jaxreg import checks
from jaxreg._runtime import padding
from jaxreg._runtime.host import routine
from tests.compilations import compilations
from tests.contract.case import regression
from tests.processes import child_environment

KEY = jax.random.key(0)
ON_FITS = (
    "breusch_pagan white goldfeld_quandt shapiro_wilk jarque_bera reset anscombe breusch_godfrey "
    "runs vif condition_indices"
)
SEARCHES = "lts lms s_estimate mm_estimate gm_estimate outlier_map"


def analyse(X, y):
    fits = [jaxreg.ols(X, y), jaxreg.huber(X, y), jaxreg.ridge(X, y, "gcv")]
    measures = [jaxreg.influence(fit) for fit in fits]
    return [
        *fits,
        *measures,
        *(getattr(checks, name)(fits[0]) for name in ON_FITS.split()),
        checks.bartlett(fits[0], X[:, 0] > 0),
        checks.lack_of_fit(jaxreg.ols(X[:, 0].round(), y)),
        jaxreg.lasso(X, y, 0.1),
        jaxreg.lasso_path(X, y),
        jaxreg.ridge_path(X, y),
        jaxreg.hadi_simonoff(X, y),
        *(getattr(jaxreg, name)(X, y, key=KEY) for name in SEARCHES.split()),
        jaxreg.mcd(X, key=KEY),
        jaxreg.mve(X, key=KEY),
    ], measures[0].cutoffs(hadi="sd")


def assert_same(actual, expected):
    assert jax.tree.structure(actual) == jax.tree.structure(expected)
    for (path, got), want in zip(
        jax.tree.leaves_with_path(actual), jax.tree.leaves(expected), strict=True
    ):
        name = jax.tree_util.keystr(path)
        assert isinstance(got, jax.Array) and jax.typeof(got) == jax.typeof(want), name
        # The number of steps to convergence is free to depend on rounding.
        if not name.endswith("iterations"):
            got, want = np.asarray(got, float), np.asarray(want, float)
            np.testing.assert_allclose(got, want, 1e-6, 1e-9, err_msg=name)


@pytest.fixture(autouse=True)
def _by_numpy(monkeypatch):
    monkeypatch.delenv("JAXREG_NUMPY", raising=False)
    jax.clear_caches()


@pytest.mark.slow
def test_padding_changes_no_field_and_one_row_fewer_traces_nothing(monkeypatch):
    X, y = regression(np.random.default_rng(0), 41, 3)
    padded = analyse(X, y)
    with compilations("trace_duration", "compile_duration") as events:
        analyse(X[1:], y[1:])
    assert not events
    monkeypatch.setattr(padding, "_SIZES", [])
    assert_same(padded, analyse(X, y))


@pytest.mark.slow
@pytest.mark.parametrize("n", [900, 1100, 4500])
def test_padding_keeps_a_search_that_samples_rows(monkeypatch, n):
    X, y = regression(np.random.default_rng(0), n)
    padded = jaxreg.lts(X, y, key=KEY, starts=20)
    monkeypatch.setattr(padding, "_SIZES", [])
    assert_same(padded, jaxreg.lts(X, y, key=KEY, starts=20))


@pytest.mark.slow
def test_a_loop_over_clusters_and_new_rows_traces_nothing_new():
    X, y = regression(np.random.default_rng(0), 60)

    def limits(count):
        fit = jaxreg.ols(X, y, cov_type="CR2", clusters=np.arange(60) % count)
        return fit.predict_interval(X[:count], weights=1 + np.arange(count))

    np.testing.assert_allclose(limits(9), jax.jit(limits, static_argnums=0)(9), 1e-10)
    with compilations("trace_duration", "compile_duration") as events:
        assert [len(limits(count)) for count in (10, 17, 25)] == [10, 17, 25]
    assert not events


@pytest.mark.slow
def test_a_call_is_compiled_once_that_would_have_paid(monkeypatch):
    monkeypatch.setattr(routine, "COMPILE_SECONDS", 1e-4)
    X, y = jaxreg.datasets.stackloss()
    with compilations() as events:
        first = jaxreg.huber(X, y)
        assert not events
        fits = [jaxreg.huber(X, y) for _ in range(60)]
    assert len([name for name in events if "estimate" in name]) == 1
    assert_same(fits[-1], first)


def test_a_first_call_that_takes_too_long_is_compiled(monkeypatch):
    X, y = jaxreg.datasets.stackloss()
    expected = jaxreg.huber(X, y)
    monkeypatch.setattr(routine, "COMPILE_SECONDS", 1e-6)
    jax.clear_caches()
    with compilations() as events:
        assert_same(jaxreg.huber(X, y), expected)
    assert any("estimate" in name for name in events)


def test_a_fit_does_not_share_memory_with_its_data():
    memory = np.random.default_rng(0).normal(size=200)
    start = -memory.ctypes.data % 64 // 8  # JAX adopts an array that is aligned so.
    x, y = memory[start : start + 32], memory[start + 64 : start + 96]
    fit, expected = jaxreg.ols(x, y), y.copy()
    y[:] = 0
    np.testing.assert_array_equal(fit.y, expected)


@pytest.mark.slow
def test_an_analysis_with_tables_and_figures_compiles_nothing():
    X, y = jaxreg.datasets.rent()
    with compilations() as events:
        fit = jaxreg.ols(X, y)
        robust = jaxreg.huber(X, y), jaxreg.mm_estimate(X, y, key=KEY)
        for result in (fit, jaxreg.influence(fit), checks.breusch_pagan(fit), *robust):
            assert str(result.summary())
        jaxreg.plot.overview(fit)
    plt.close("all")
    assert not events


@pytest.mark.slow
def test_a_call_imports_only_what_it_needs():
    script = (
        "import sys, jaxreg; jaxreg.ols([1, 2, 4], [1, 3, 2]); print(*sys.modules); "
        "[getattr(jaxreg, name) for name in jaxreg.__all__]"
    )
    command = [sys.executable, "-c", script]
    loaded = subprocess.check_output(command, env=child_environment(), text=True).split()
    unwanted = "jaxreg.robust jaxreg.montecarlo jaxreg.report optax tqdm pandas scipy.linalg"
    assert "jaxreg.linear" in loaded and not set(unwanted.split()) & set(loaded)
