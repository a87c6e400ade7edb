"""Scenarios of a grid that differ in their rows share kernels, and give what they give alone."""

import functools
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxreg
from jaxreg._core import disk
from jaxreg.montecarlo import _schedule

KEY = jax.random.key(0)
DESIGN = np.random.default_rng(0).normal(size=(40, 2))


def draw(key, n, shift):
    X = jax.random.normal(key, (n, 2))
    return X, X[:, 0] + jax.random.normal(jax.random.fold_in(key, 1), (n,)).at[0].add(shift)


def robust(key, n, shift):
    fit = jaxreg.lts(*draw(key, n, shift), key=key, starts=20)
    return {"coef": fit.coef, "share": fit.outliers.mean(), "status": fit.status}


def diagnosed(key, n, shift):
    fit = jaxreg.ols(DESIGN[:n], draw(key, n, shift)[1])
    return jnp.max(jaxreg.influence(fit).cook), jaxreg.checks.breusch_pagan(fit).pvalue


def reweighted(key, n, shift):
    """A field of one fit is another's weights, so its added rows must not be passed on."""
    X, y = draw(key, n, shift)
    return jaxreg.ols(X, y, weights=jaxreg.ols(X, 9 + y / 9).fitted).coef


@pytest.mark.parametrize(("fn", "programs"), [(robust, 1), (diagnosed, 1), (reweighted, 0)])
def test_sizes_share_their_kernels_and_keep_their_numbers(monkeypatch, fn, programs):
    chains, chain = [], _schedule._chain
    monkeypatch.setattr(
        _schedule, "_chain", lambda *args: chains.append(chain(*args)) or chains[-1]
    )
    table = jaxreg.simulate_grid(fn, KEY, 20, {"n": [15, 40], "shift": [0.0, 5.0]})
    assert len({id(jobs[1].program) for jobs in chains if len(jobs) == 3}) == programs
    assert {len(jobs) for jobs in chains} == {3 if programs else 1}
    alone = jaxreg.simulate(functools.partial(fn, n=15, shift=5.0), KEY, 20, reduce=True)
    rows = (table["n"] == 15) & (table["shift"] == 5)
    for name in ("mean", "variance"):
        expected = [record[name] for record in alone._records()]
        np.testing.assert_allclose(table[name][rows], expected, rtol=1e-8)


def test_flags_are_counted_across_the_stages():
    def exact(key, n):
        X = jax.random.normal(key, (n, 1))
        return jaxreg.ols(X, 2 * X[:, 0]).coef

    with pytest.warns(jaxreg.FitWarning, match="6 of 6 replicates.*EXACT_FIT") as caught:
        jaxreg.simulate_grid(exact, KEY, 6, {"n": [8, 12]})
    assert len(caught) == 2


def test_scenarios_compile_in_the_background_and_show_it(monkeypatch, capsys):
    threads, executable = [], disk.executable

    def note(*args):
        threads.append(threading.current_thread())
        return executable(*args)

    monkeypatch.setattr(disk, "executable", note)
    table = jaxreg.simulate_grid(
        lambda key, n: jax.random.uniform(key, (n,)).size, KEY, 9, {"n": [3, 4]}, progress=True
    )
    assert table["mean"].tolist() == [3, 4]
    assert len(threads) == 2 and threading.main_thread() not in threads
    assert "compiling" in capsys.readouterr().err
