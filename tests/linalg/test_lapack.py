"""The factorisations that are safe to batch, against NumPy and JAX's own derivatives."""

import functools
import pathlib
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.linalg import solve_triangular

import jaxreg
from jaxreg.linalg import _lapack as lapack
from tests.accelerator import as_accelerator

RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(3, 4, 4)) + 2 * np.eye(4)[::-1], RNG.normal(size=(3, 4, 2))
PAIRS = {
    "solve": (lapack.solve, jnp.linalg.solve),
    "slogdet": (
        lambda a, b: jnp.prod(jnp.stack(lapack.slogdet(a))) * b,
        lambda a, b: jnp.prod(jnp.stack(jnp.linalg.slogdet(a))) * b,
    ),
    "upper": (
        functools.partial(lapack.solve_triangular, transpose=True),
        functools.partial(solve_triangular, trans=1),
    ),
    "unit lower": (
        functools.partial(lapack.solve_triangular, lower=True, unit_diagonal=True),
        functools.partial(solve_triangular, lower=True, unit_diagonal=True),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PAIRS)
def test_values_and_second_derivatives_in_every_kind_of_batch(name):
    def everything(fn, A, B):
        def slope(a, b):
            return jax.grad(lambda a: jnp.sum(fn(a, b) ** 2))(a)

        return (
            jax.vmap(fn, (None, 0))(A[0], B),
            jax.vmap(fn, (0, None))(A, B[0, :, 0]),
            jax.vmap(jax.grad(lambda a, b: jnp.sum(slope(a, b) ** 2), (0, 1)))(A, B),
        )

    ours, theirs = (jax.jit(functools.partial(everything, fn))(A, B) for fn in PAIRS[name])
    jax.tree.map(functools.partial(np.testing.assert_allclose, rtol=1e-8, atol=1e-9), ours, theirs)


def test_no_other_module_calls_lapack():
    call = re.compile(r"(jnp|lax)\.linalg\.(?!norm|ormqr``)\w|scipy\.linalg import (?!block_diag)")
    for path in pathlib.Path(jaxreg.__file__).parent.rglob("*.py"):
        # disk.py lowers a call, and never runs it.
        assert path.name in ("_lapack.py", "executable.py") or not call.search(
            path.read_text(encoding="utf-8")
        ), path


@pytest.mark.parametrize("platform", ["gpu", "tpu"])
def test_the_device_that_runs_a_batch_decides_whether_it_goes_in_turn(platform):
    def factor(a):
        return lapack.solve(lapack.cholesky(a @ a.T), a)

    stack = jax.ShapeDtypeStruct((7, 3, 40, 40), np.float32)
    with as_accelerator(platform):
        traced = jax.jit(jax.vmap(jax.vmap(factor))).trace(stack)
        on_cpu, on_gpu = (traced.lower(lowering_platforms=(p,)).as_text() for p in ("cpu", "cuda"))
    calls = re.findall(r"custom_call @lapack_.*", on_cpu)
    assert len(calls) >= 3 and not any("3x40" in call for call in calls)
    assert re.search(r"(cholesky|potrf).*7x3x40x40", on_gpu)
