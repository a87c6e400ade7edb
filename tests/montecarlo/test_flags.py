"""No flagged replicate passes in silence, and no run starts that cannot fit in memory."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxreg
from jaxreg._runtime import memory

pytestmark = pytest.mark.slow

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
X = np.column_stack([RNG.normal(size=24), np.arange(24) == 0])
Y = X @ [1, 5] + 0.1 * RNG.normal(size=24)


def coef(X, y):
    return jaxreg.ols(X, y).coef


def test_a_resample_that_loses_a_level_is_counted_and_left_out():
    drawn = jaxreg.bootstrap(lambda X, y: X[:, 1].any(), X, Y, key=KEY, replicates=200)
    lost = int(np.sum(~drawn))
    with pytest.warns(jaxreg.FitWarning, match=f"{lost} of 200 .*RANK_DEFICIENT {lost}") as seen:
        coefs = jaxreg.bootstrap(jax.jit(coef), X, Y, key=KEY, replicates=200)
    summary = jaxreg.summarize(coefs)
    assert len(seen) == 1 and summary.failed[2] == lost > 50 and abs(summary.mean[2] - 5) < 0.3
    assert summary.failed[1] == 0
    traced = jax.jit(lambda y: jaxreg.bootstrap(coef, X, y, key=KEY, replicates=200))(Y)
    np.testing.assert_allclose(traced, coefs)


def test_a_column_that_the_data_lack_too_blanks_nothing():
    with pytest.warns(jaxreg.FitWarning, match="9 of 9"):
        assert np.isfinite(jaxreg.bootstrap(coef, X * [1, 0], Y, key=KEY, replicates=9)).all()


@pytest.mark.parametrize("reduce", [False, True])
def test_the_outermost_call_counts_the_flags_of_nested_ones(reduce):
    def replicate(key):
        y = jax.random.normal(key, (24,))
        return jaxreg.loo(lambda X, y, weights: jaxreg.ols(X, y, weights=weights).coef, X, y).sum()

    with pytest.warns(jaxreg.FitWarning, match="5 of 5 replicates") as seen:
        jaxreg.simulate(replicate, KEY, 5, reduce=reduce)
    assert len(seen) == 1


def test_a_returned_status_needs_no_warning_wherever_it_lies():
    def both(X):
        return {"b": X[0, 0], "status": {"fits": (jaxreg.ols(X, Y).status,)}}

    results = jaxreg.batch(both)(np.stack([X, X * [1, 0], X]))
    assert jaxreg.summarize(results).failed["b"] == 1


def test_weights_go_only_to_a_function_that_takes_them():
    with pytest.raises(ValueError, match="fn takes none"):
        jaxreg.bootstrap(coef, X, Y, key=KEY, weights=np.ones(24))
    with pytest.raises(TypeError, match="must take an argument weights"):
        jaxreg.loo(coef, X, Y)


def long(n):
    return np.broadcast_to(0.0, n)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxreg.simulate(lambda k: [jnp.ones(4)] * 10, KEY, 10**8), "29.8 GiB.*reduce"),
        (lambda: jaxreg.loo(jaxreg.ols, long(10**5), long(10**5)), "only what you need"),
        (
            lambda: jaxreg.batch(lambda x: jnp.sort(jnp.outer(x, x))[3, 4])(long((2, 10**5))),
            "chunk",
        ),
        (lambda: jaxreg.gls(long(10**5), long(10**5), long((10**5, 10**5))), "Whiten"),
        (lambda: jaxreg.mixed_model(long(10**5), long(10**5), long((10**5, 10**4))), "10,000"),
        (lambda: jaxreg.formula.fit(jaxreg.ols, "a ~ C(a)", {"a": np.arange(1e5)}), "dummy"),
    ],
    ids=["simulate", "loo", "working", "gls", "mixed_model", "formula"],
)
def test_what_cannot_fit_is_refused_at_once(call, message, monkeypatch):
    assert 2**26 < memory.available("host")
    monkeypatch.setattr(memory, "available", lambda device=None: 2**33)
    with pytest.raises(MemoryError, match=message):
        call()
