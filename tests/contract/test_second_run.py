"""A process that finds every program on disk gives the same results, which JAX can go on with."""

import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tests.compilations import compilations
from tests.contract.case import all_cases
from tests.processes import child_environment

pytestmark = pytest.mark.slow


def carried(leaves):
    """Pass arrays through ``scan`` and ``cond``, beside new ones whose types they must match."""
    zeros = [jnp.zeros(x.shape, x.dtype) for x in leaves]
    kept, _ = jax.lax.scan(lambda state, _: (leaves, None), zeros, length=2)
    return jax.lax.cond(True, lambda: kept, lambda: zeros)


def run_all(path):
    jax.config.update("jax_enable_x64", True)
    found = {}
    for case in all_cases():
        with compilations() as events:
            leaves = jax.tree.leaves(case(*case.inputs(0)))
        found[case.name] = jax.device_get(leaves), [name for name in events if "jaxreg_" in name]
        if path.endswith("second"):
            np.testing.assert_equal(jax.device_get(carried(leaves)), found[case.name][0])
            first = next(x for x in leaves if x.dtype.kind == "f")
            assert np.all(jax.grad(jnp.sum)(first) == 1)
    with open(path, "wb") as file:
        pickle.dump(found, file)


def test_every_case_comes_from_disk_unchanged(tmp_path):
    environment = child_environment(
        JAXREG_CACHE=str(tmp_path / "cache"), JAXREG_NUMPY="off", JAX_DISABLE_MOST_OPTIMIZATIONS="1"
    )
    for name in ("first", "second"):
        subprocess.run([sys.executable, __file__, tmp_path / name], env=environment, check=True)
    first, second = (pickle.loads((tmp_path / name).read_bytes()) for name in ("first", "second"))
    assert any(compiled for _, compiled in first.values())
    # The solvers take the user's own functions, which are not stored.
    second["reweighted_least_squares+minimize+proximal_gradient"][1].clear()
    np.testing.assert_equal(second, {name: (leaves, []) for name, (leaves, _) in first.items()})


if __name__ == "__main__":
    run_all(sys.argv[1])
