"""A chunk that does not fit in memory is made smaller."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxreg
from jaxreg._runtime import memory, platform
from jaxreg.montecarlo.engine import _blocks, _job, _program

pytestmark = pytest.mark.slow

ROWS = np.random.default_rng(0).normal(size=(50, 300))


def middle(x):
    return jnp.sort(jnp.outer(x, x).ravel())[45_000]


@pytest.mark.parametrize("place", [np.asarray, jnp.asarray])
@pytest.mark.parametrize("most", [3, 0])
def test_a_failure_for_memory_is_retried(monkeypatch, most, place):
    tried, chunk, build = [], _program.Program.chunk, jax.stages.Lowered.compile

    def noted(self, own, prepared):
        tried.append(len(own[0]))
        return chunk(self, own, prepared)

    def limited(self, *options):
        if tried and tried[-1] > most:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: out of memory")
        return build(self, *options)

    jax.clear_caches()
    platform.compiler_options()
    monkeypatch.setattr(_program.Program, "chunk", noted)
    monkeypatch.setattr(jax.stages.Lowered, "compile", limited)
    monkeypatch.setattr(_job, "on_host", lambda x: isinstance(x, np.ndarray))
    run = jaxreg.batch(jnp.cumsum, chunk_size=12)
    if most:
        np.testing.assert_allclose(run(place(ROWS)), ROWS.cumsum(1), 1e-9)
    else:
        with pytest.raises(MemoryError, match="One replicate does not fit"):
            run(place(ROWS))
    assert list(dict.fromkeys(tried)) == [12, 6, 3, 1][: 3 if most else 4]


def test_the_compiled_program_is_checked_against_the_device(monkeypatch):
    for module in (memory, _blocks):
        monkeypatch.setattr(module, "SMALL", 2**16)
    monkeypatch.setattr(memory, "available", lambda device: 2**22)
    sizes, require = [], memory.require_memory
    monkeypatch.setattr(_blocks, "require_memory", lambda *x: sizes.append(x[0]) or require(*x))
    found = jaxreg.batch(middle, chunk_size=16)(ROWS)
    np.testing.assert_allclose(found, [np.sort(np.outer(x, x).ravel())[45_000] for x in ROWS])
    assert sizes[0] > 2**22 >= sizes[-1]
