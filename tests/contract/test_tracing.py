"""Every method traces under the user's meshes and settings; tests/transforms runs them there."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend import core
from jax.sharding import AbstractMesh, AxisType

from jaxreg._runtime.jaxprs import FACTORISATIONS, inner_on_cpu, walk
from tests.contract.case import all_cases
from tests.contract.test_routes import ROUTES

pytestmark = pytest.mark.slow

MESH = AbstractMesh((2,), ("i",), (AxisType.Explicit,))
CASES = pytest.mark.parametrize("case", all_cases() + ROUTES, ids=lambda case: case.name)


def with_gradient(case):
    def total(*args):
        out = case(*args)
        return sum(jnp.sum(leaf) for leaf in case.differentiable(out)) + 0 * args[3], out

    return jax.grad(total, (0, 1, 2, 3), has_aux=True)


def on_a_cpu(jaxpr):
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in inner_on_cpu(eqn):
            yield from on_a_cpu(inner)


def sharded(array):
    sharding = jax.NamedSharding(MESH, jax.P("i"))
    return jax.ShapeDtypeStruct((4, *np.shape(array)), np.float64, sharding=sharding)


@CASES
def test_in_shard_map_with_strict_promotion(case):
    """Only y differs between the devices, so constants and varying values meet everywhere."""
    X, y, w, t = case.inputs(0)
    both = jax.vmap(lambda y: with_gradient(case)(X, y, w, t))
    mapped = jax.shard_map(both, in_specs=jax.P("i"), out_specs=jax.P("i"))
    with jax.sharding.use_abstract_mesh(MESH):
        with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
            jaxpr = jax.make_jaxpr(mapped)(sharded(y)).jaxpr
    for eqn in on_a_cpu(jaxpr):
        if eqn.primitive.name in FACTORISATIONS:
            assert eqn.invars[0].aval.ndim == 2, f"a batched {eqn.primitive} can hang on a CPU"
    for eqn in walk(jaxpr):
        if eqn.primitive.name in ("while", "cond"):
            inside = {e.primitive.name for j in core.jaxprs_in_params(eqn.params) for e in walk(j)}
            assert not any(name.startswith("psum") for name in inside), "devices wait in a branch"


@CASES
def test_vmap_over_an_explicit_axis(case):
    arguments = list(map(sharded, case.inputs(0)))
    with jax.sharding.use_abstract_mesh(MESH):
        out = jax.eval_shape(jax.vmap(with_gradient(case)), *arguments)
    assert all(leaf.shape[0] == 4 for leaf in jax.tree.leaves(out))
