import jax
import numpy as np
import pytest

from benchmarks import levels


@pytest.mark.slow
@pytest.mark.parametrize("name", ["binary", "generalized"])
def test_stated_levels_hold(name):
    """At n = 100, within three Monte Carlo errors and one point."""
    fn, count = next(fn for fn, _ in levels.STUDIES if fn.__name__ == name), 400
    X = np.random.default_rng(0).normal(size=(count, 100, 3))
    keys = jax.random.split(jax.random.key(0), count)
    found = jax.jit(jax.vmap(lambda X, key: fn(X, X[:, 0], np.ones(100), key)))(X, keys)
    for label, outcomes in found.items():
        nominal = float(label.split(" | ")[1]) / 100
        assert abs(np.mean(outcomes) - nominal) < 0.01 + 3 * np.sqrt(0.05 * 0.95 / count), label


@pytest.mark.slow
def test_simulated_cut_offs_and_envelopes_hold_their_level():
    """Eager calls share two small programs; nested in one batch, they are slow to compile."""
    fn, count = next(fn for fn, _ in levels.STUDIES if fn.__name__ == "generalized_rows"), 200
    designs = np.random.default_rng(0).normal(size=(count, 30, 3))
    found = [fn(X, X[:, 0], np.ones(30), jax.random.key(i)) for i, X in enumerate(designs)]
    for label in found[0]:
        assert 0.01 <= np.mean([one[label] for one in found]) <= 0.095, label
