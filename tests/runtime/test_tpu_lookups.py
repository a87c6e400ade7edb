"""The gathers and scatters that a TPU is given, against XLA's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxreg._runtime.jaxprs import walk
from jaxreg._runtime.tpu import elementwise_on_tpu, pick
from tests.accelerator import as_accelerator

INSIDE, OUTSIDE = np.array([[3, 0, -1], [1, 1, 2]]), np.array([[7, 0, -9], [2, 4, 1]])
SMALL = {
    "rows": lambda x, i, j: x[i],
    "pairs": lambda x, i, j: x[i, :, i[::-1]],
    "clipped": lambda x, i, j: x.at[:, j].get(mode="clip"),
    "filled": lambda x, i, j: x.at[j, :, i].get(mode="fill"),
    "along": lambda x, i, j: jnp.take_along_axis(x[:2, :, 0], i, axis=1),
    "diagonal": lambda x, i, j: jnp.diagonal(x, 1, 2, 0),
    "mapped": lambda x, i, j: jax.vmap(lambda x, i: x[i], (2, 1), 1)(x[..., :3], i),
    "picked": lambda x, i, j: jax.vmap(pick, (None, 0))(x, i[1]),
    "set": lambda x, i, j: x.at[:, j[1]].set(x[:, :3]),
    "dropped": lambda x, i, j: x.at[j, :, i].set(x[:2, :, :3].swapaxes(1, 2), mode="drop"),
    "added": lambda x, i, j: x.at[j].add(x[i], mode="clip"),
    "mapped set": lambda x, i, j: jax.vmap(lambda x, j: x.at[j].set(x[0]), (1, 0))(x[:, :2], j),
    "nonzero": lambda x, i, j: jnp.nonzero(x[:, :, 0].ravel() > 1, size=9, fill_value=-1)[0],
}
OTHERS = {
    "windows": lambda x, i, j: jax.vmap(lambda i: jax.lax.dynamic_slice_in_dim(x, i, 2))(i[1]),
    "applied": lambda x, i, j: x.at[i[0, :2]].apply(jnp.square),
    "many": lambda x, i, j: x.ravel()[jnp.tile(i, 9)],
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SMALL | OTHERS)
def test_lookups_equal_xlas(name):
    fn, x = (SMALL | OTHERS)[name], np.random.default_rng(0).normal(size=(4, 5, 6))
    x[1, 2, 3], x[0, 1, 0] = np.nan, np.inf
    for table in (x, x > 0)[: 1 if name in ("added", "applied") else 2]:
        with as_accelerator("tpu"):
            traced = jax.jit(elementwise_on_tpu(fn)).trace(table, INSIDE, OUTSIDE)
            found = traced.lower().compile()(table, INSIDE, OUTSIDE)
        np.testing.assert_allclose(found, jax.jit(fn)(table, INSIDE, OUTSIDE), 1e-15, strict=True)
        left = {eqn.primitive.name[:6] for eqn in walk(traced.jaxpr.jaxpr)} & {"gather", "scatte"}
        assert bool(left) == (name in OTHERS)


def test_the_last_of_repeated_indices_wins_whole():
    with as_accelerator("tpu"):
        write = elementwise_on_tpu(lambda i, v: jnp.zeros((3, 2)).at[i].set(v))
        found = write(np.array([1, 0, 1]), np.arange(6.0).reshape(3, 2))
    np.testing.assert_array_equal(found, [[2, 3], [4, 5], [0, 0]])
