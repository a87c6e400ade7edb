"""One idea has one name, and the older names keep working."""

import inspect

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxreg
from jaxreg import checks

X, Y = jaxreg.datasets.stackloss()
KEY = jax.random.key(0)


def fit():
    return jaxreg.ols(X, Y)


def search():
    return jaxreg.forward_search(X, Y, KEY, starts=20)


CALLS = {
    "bounds": lambda **size: checks.durbin_watson(fit()).bounds(**size),
    "cutoffs": lambda **size: jaxreg.influence(fit()).cutoffs(**size)["rstudent"],
    "flags": lambda **size: jaxreg.influence(fit()).flags(**size)["rstudent"],
    "hadi_simonoff": lambda **size: jaxreg.hadi_simonoff(X, Y, **size).cutoff,
    "kianifard_swallow": lambda **size: checks.kianifard_swallow(fit(), **size).cutoff,
    "shift_power": lambda **size: jaxreg.shift_power(fit(), 3.0, **size),
    "stepwise_mean_shift": lambda **size: (
        jaxreg.stepwise_mean_shift(X, Y, max_steps=6, **size).count
    ),
}
SIMULATIONS = {
    "calibrate": lambda **size: jaxreg.calibrate(fit(), KEY, replicates=19, **size).alpha,
    "forward_verdict": lambda **size: (
        jaxreg.forward_verdict(search(), KEY, replicates=19, **size).alpha
    ),
    "sensitivity": lambda **size: jaxreg.sensitivity(fit(), 3, **size).alpha,
}


@pytest.mark.filterwarnings("ignore:calibrate. the unflagged residuals")
@pytest.mark.parametrize(
    "name", [*CALLS, *(pytest.param(name, marks=pytest.mark.slow) for name in SIMULATIONS)]
)
def test_alpha_is_the_level_of_a_test(name):
    call = (CALLS | SIMULATIONS)[name]
    assert_array_equal(call(alpha=0.4), call(level=0.4))
    assert_array_equal(call(), call(alpha=0.05))
    assert not np.array_equal(call(alpha=0.4), call())
    with pytest.raises(ValueError, match="two names"):
        call(alpha=0.05, level=0.05)
    with pytest.raises(ValueError, match="alpha must be"):
        call(alpha=5.0)


def test_every_level_that_is_the_size_of_a_test_has_an_alpha():
    public = [getattr(module, name) for module in (jaxreg, checks) for name in module.__all__]
    methods = [m for one in public if inspect.isclass(one) for _, m in inspect.getmembers(one)]
    sizes = 0
    for fn in filter(inspect.isfunction, public + methods):
        parameters = inspect.signature(fn).parameters
        default = getattr(parameters.get("level"), "default", None)
        if isinstance(default, float) and default < 0.5:
            sizes += 1
            assert "alpha" in parameters, fn.__qualname__
    assert sizes >= len(CALLS | SIMULATIONS)


def test_the_monte_carlo_error_of_a_mean_is_mcse():
    summary = jaxreg.summarize(np.array([1.0, 3.0]))
    assert summary.mcse == summary.stderr == 1
