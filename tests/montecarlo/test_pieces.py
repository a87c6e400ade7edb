"""A short study runs as its kernels and what lies between, and gives what one program gives."""

import dataclasses
import functools
import random
import types
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxreg
from jaxreg.montecarlo.engine import _pieces
from jaxreg.montecarlo.studies import _simulate
from tests.compilations import compilations

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)
DESIGN = np.random.default_rng(0).normal(size=(40, 2))


def draw(key, n):
    X = jax.random.normal(key, (n, 2))
    return X, X[:, 0] + jax.random.t(jax.random.fold_in(key, 1), 3, (n,)).at[0].add(5)


def robust(key, n):
    fit = jaxreg.lts(*draw(key, n), key=key, starts=20)
    return {"coef": fit.coef, "outliers": fit.outliers, "status": fit.status}


def diagnosed(key, n):
    fit = jaxreg.ols(DESIGN[:n], draw(key, n)[1])
    return jaxreg.influence(fit).cook, jaxreg.checks.breusch_pagan(fit).pvalue


def reweighted(key, n):
    """A field of one fit is another's weights, so its added rows must not be passed on."""
    X, y = draw(key, n)
    return jaxreg.ols(X, y, weights=jnp.exp(jaxreg.ols(X, y / 9).fitted)).coef


def clustered(key, n):
    groups = np.arange(n) % 7
    fits = [jaxreg.ols(*draw(key, n), cov_type=kind, clusters=groups) for kind in ("CR1", "CR2")]
    return [fit.pvalues for fit in fits], jaxreg.influence(fits[0], clusters=groups).cook


def nested(key, n):
    """Kernels inside loops, maps and gradients, and outputs that are keys or constants."""
    X, y = draw(key, n)
    slopes = jax.lax.map(lambda t: jaxreg.ridge(X, y, t).coef, jnp.array([0.1, 1.0]))
    pull = jax.grad(lambda y: jaxreg.ols(X, y).coef[1])(y)
    return slopes, pull, jax.vmap(lambda y: jaxreg.ols(X, y).r2)(X.T**2), key, n, DESIGN[0]


@pytest.fixture
def routes(monkeypatch):
    found, pay = [], _pieces.pieces_pay
    monkeypatch.setattr(_simulate, "pieces_pay", lambda *x: found.append(pay(*x)) or found[-1])
    return found


@pytest.mark.parametrize("fn", [robust, diagnosed, reweighted, clustered, nested])
def test_pieces_give_what_one_program_gives(fn, routes):
    fn = functools.partial(fn, n=15)
    keys = jax.vmap(functools.partial(jax.random.fold_in, KEY))(jnp.arange(11))
    found, expected = jaxreg.simulate(fn, KEY, 11), jax.jit(jax.vmap(fn))(keys)
    assert routes == [True]
    for got, want in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert (got.shape, got.dtype) == (want.shape, want.dtype)
        if got.dtype == KEY.dtype:
            got, want = map(jax.random.key_data, (got, want))
        np.testing.assert_allclose(got, want, 1e-8, 1e-12)


def test_a_long_run_is_one_program_with_the_same_draws(routes):
    fn = functools.partial(reweighted, n=15)
    study = _simulate.Study(fn, KEY, 10**9, {}, _simulate.Options())
    short, long = (study.runner(count).compute(0, 3)[0] for count in (10, 10**9))
    assert routes == [True, False]
    np.testing.assert_allclose(long, short, 1e-10)


def test_a_study_that_is_run_often_becomes_one_program_unless_it_has_a_checkpoint(routes, tmp_path):
    def mean(key):
        return jax.random.normal(key, (1000,)).mean()

    jax.clear_caches()
    for _ in range(100):
        if False not in routes:
            jaxreg.simulate(mean, KEY, 4000)
    jaxreg.simulate(mean, KEY, 10, checkpoint=tmp_path)
    assert routes[0] and routes[-2:] == [False, True]


def test_a_kernel_is_compiled_once_for_all_scenarios_and_for_an_edited_study(monkeypatch):
    monkeypatch.delenv("JAXREG_NUMPY", raising=False)
    monkeypatch.setattr(_pieces, "_KERNEL_SHARE", 0)
    jax.clear_caches()

    def compiled(*methods):
        def fn(key, n, law):
            x = jax.random.normal(key, (n,))
            return [method(x, law(jax.random.fold_in(key, 1), (n,))).coef for method in methods]

        grid = {"n": [12, 30, 77], "law": {"a": jax.random.normal, "b": jax.random.laplace}}
        with compilations() as events:
            jaxreg.simulate_grid(fn, KEY, 9, grid)
        return sum("on_device" in name for name in events)

    assert [compiled(jaxreg.ols), compiled(jaxreg.huber, jaxreg.ols)] == [1, 1]


def test_one_setting_sends_everything_to_xla(monkeypatch):
    monkeypatch.delenv("JAXREG_NUMPY", raising=False)
    expected = jaxreg.simulate(functools.partial(reweighted, n=15), KEY, 5)
    monkeypatch.setenv("JAXREG_NUMPY", "off")
    monkeypatch.setattr(_pieces.host.Function, "__call__", None)
    jax.clear_caches()
    np.testing.assert_allclose(
        jaxreg.simulate(functools.partial(reweighted, n=15), KEY, 5), expected
    )
    assert jaxreg.ols(DESIGN[:, 0], DESIGN[:, 1]).status == 0


def test_flags_are_counted_across_the_pieces():
    def exact(key, n):
        X = jax.random.normal(key, (n, 1))
        return jaxreg.ols(X, 2 * X[:, 0]).coef

    with pytest.warns(jaxreg.FitWarning, match="6 of 6 replicates.*EXACT_FIT") as caught:
        jaxreg.simulate_grid(exact, KEY, 6, {"n": [8, 12]})
    assert len(caught) == 2


def test_a_function_that_ignores_its_key_is_told_so():
    with pytest.warns(UserWarning, match="ignores its key"):
        jaxreg.simulate(lambda key: jax.random.normal(KEY), KEY, 3)


RNG, HOLDER = np.random.default_rng(0), types.SimpleNamespace(old=np.random.RandomState(0))


HELPERS = types.ModuleType("helpers")
HELPERS.rng = np.random.default_rng(0)


class Plain:
    def __init__(self):
        self.rng = np.random.default_rng(0)

    def __call__(self):
        return self.rng.normal()


@dataclasses.dataclass(slots=True)
class Slotted:
    rng: np.random.Generator

    def __call__(self):
        return self.rng.normal()


class Global:
    def __call__(self):
        return RNG.normal()


@pytest.mark.parametrize(
    "noise",
    [
        *(lambda: RNG.normal(), RNG.normal, lambda: HOLDER.old.normal(), random.random),
        *(np.random.rand, np.random.normal, lambda: HELPERS.rng.normal()),
        *(Plain(), Slotted(np.random.default_rng(0)), Global()),
    ],
)
def test_a_draw_from_another_generator_is_noticed(noise):
    # NumPy now holds the second of a pair of normal draws, which takes no new bits.
    np.random.seed(0)
    np.random.normal()

    def fn(key, sd):
        return {"mean": sd * jax.random.normal(key) + noise()}

    with pytest.warns(UserWarning, match="drew from a generator"):
        jaxreg.simulate_grid(fn, KEY, 3, {"sd": [1.0]})


def test_a_design_from_a_seed_of_its_own_is_no_fault():
    with warnings.catch_warnings(action="error"):
        jaxreg.simulate(
            lambda key: np.random.default_rng(1).normal() * jax.random.normal(key), KEY, 3
        )
