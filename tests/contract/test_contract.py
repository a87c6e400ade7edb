"""The promises that every public method keeps.

Each check of each case is one test. A case's tests stand together, since they share compiled code.
"""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxreg import Status
from jaxreg._base import Result
from jaxreg._base.screening import screening
from tests.accelerator import as_accelerator
from tests.compilations import compilations
from tests.contract.case import all_cases
from tests.contract.shapes import misshapen, results_in
from tests.marks import slow_unless

DROPPED = [1, 7]


def assert_same(actual, expected, rtol, what):
    for name in expected:
        pairs = zip(jax.tree.leaves(actual[name]), jax.tree.leaves(expected[name]), strict=True)
        for got, want in pairs:
            got, want = np.asarray(got, float), np.asarray(want, float)
            size = np.max(np.abs(want[np.isfinite(want)]), initial=0)
            assert got.shape == want.shape, f"{what}: {name}"
            np.testing.assert_allclose(got, want, 0, rtol * size, err_msg=f"{what}: {name}")


def take_rows(case, out, index):
    return out | {
        name: jax.tree.map(lambda a: np.asarray(a)[index], out[name]) for name in case.rows.split()
    }


def check_eager_call_compiles_once(case):
    case(*case.inputs(0))
    stages = ["trace_duration", "mlir_module_duration", "compile_duration"]
    with compilations(*stages[case.retraces :]) as events:
        out = case(*case.inputs(1))
    assert not events, "new values recompiled"
    assert int(out.get("status", 0)) == 0


def check_results_print(case):
    result = case.fn(*case.inputs(0))
    for part in (result, *getattr(result, "__dict__", {}).values()):
        if isinstance(part, Result):
            assert type(part).__name__ in repr(part) and len(repr(part)) < 400
            assert str(part.summary()).strip()


def check_shapes(case):
    # A case may hand back only some numbers, so the results are caught as the methods return them.
    caught = []
    with screening(lambda result: caught.append(result) or result):
        caught.append(case.fn(*case.inputs(0)))
    faults = {fault for result in results_in(caught) for fault in misshapen(result)}
    assert not faults, "\n".join(sorted(faults))


def check_batch_without_rows_equals_a_loop_with_zero_weights(case):
    """One compilation shows that jit, vmap and zero weights each change nothing."""
    replicates = [case.inputs(seed) for seed in range(3)]
    stacked = [np.stack(arrays) for arrays in zip(*replicates, strict=True)]
    kept = slice(None)
    if case.weights != "none":
        kept = np.delete(np.arange(stacked[1].shape[1]), DROPPED)
        stacked[:3] = [array[:, kept] for array in stacked[:3]]
        for X, y, w, _ in replicates:
            w[DROPPED] = 0
            X[DROPPED[0]], y[DROPPED[0]], y[DROPPED[1]] = np.nan, np.nan, 1e6
    looped = [take_rows(case, case(*inputs), kept) for inputs in replicates]
    batched = jax.jit(jax.vmap(case))

    def compare(indices):
        out = jax.tree.map(np.asarray, batched(*stacked))
        for i in indices:
            one = jax.tree.map(lambda a, i=i: a[i], out)
            assert_same(one, looped[i], case.rtol, "vmap without rows, against zero weights")
        return out

    compare(range(3))
    stacked[0][1, 0], stacked[1][1, 0] = np.nan, np.nan
    out = compare([0, 2])
    if "status" in out:
        assert np.all(out["status"][1] & Status.INVALID_INPUT)
        first = jax.tree.leaves(out[f"{case.fields} {case.rows} all".split()[0]])[0]
        assert first.dtype.kind != "f" or np.isnan(first[1]).all()


def check_row_order(case):
    X, y, w, t = case.inputs(0)
    order = np.random.default_rng(0).permutation(len(y))
    expected = take_rows(case, case(X, y, w, t), order)
    assert_same(case(X[order], y[order], w[order], t), expected, case.rtol, "row order")


def check_float32(case):
    single = [array.astype(np.float32) for array in case.inputs(0)]
    for leaf in jax.tree.leaves(jax.eval_shape(case, *single)):
        assert leaf.dtype != np.float64, "float32 input gave a float64 field"
    with jax.enable_x64(False):
        out = jax.jit(case)(*single)
    assert_same(out, case(*(a.astype(np.float64) for a in single)), case.float32, "float32")


def check_gradients(case):
    args = case.inputs(0)
    rng = np.random.default_rng(1)
    if case.weights != "none":
        args[2][DROPPED[0]] = 0

    def values(*args):
        return [np.asarray(leaf) for leaf in case.differentiable(case(*args))]

    # One random combination of all defined outputs, each in units of its own size.
    probes = [
        np.where(np.isfinite(v), rng.normal(size=v.shape), 0)
        / (np.max(np.abs(v[np.isfinite(v)]), initial=0) or 1)
        for v in values(*args)
    ]

    def combine(leaves, xp):
        pairs = zip(leaves, probes, strict=True)
        return sum(xp.sum(xp.where(probe != 0, leaf, 0) * probe) for leaf, probe in pairs)

    def loss(*args):
        return combine(case.differentiable(case(*args)), jnp)

    def both_modes(args, directions):
        value, forward = jax.linearize(loss, *args)
        return forward(*directions), jax.linear_transpose(forward, *args)(jnp.ones_like(value))

    directions = [rng.normal(size=np.shape(a)) for a in args]
    directions[2] *= (args[2] > 0) * (case.weights == "any")
    forward, reverse = jax.jit(both_modes)(args, tuple(directions))
    assert all(np.isfinite(g).all() for g in reverse), "gradient is not finite"
    slopes = [np.sum(np.asarray(g) * d) for g, d in zip(reverse, directions, strict=True)]
    np.testing.assert_allclose(forward, sum(slopes), rtol=1e-7, atol=1e-9)
    step = 1e-6
    for i, name in enumerate("Xywt"):
        up, down = (
            combine(values(*args[:i], args[i] + h * directions[i], *args[i + 1 :]), np)
            for h in (step, -step)
        )
        np.testing.assert_allclose(slopes[i], (up - down) / (2 * step), 2e-4, 2e-5, err_msg=name)


def check_export(case):
    """The batched method and its gradient lower with no host callback and full precision."""

    def total(*args):
        out = case(*args)
        return sum(jnp.sum(leaf) for leaf in case.differentiable(out)) + 0 * args[3], out

    both = jax.grad(total, (0, 1, 2, 3), has_aux=True)
    shapes = [jax.ShapeDtypeStruct((3, *np.shape(a)), np.float32) for a in case.inputs(0)]
    with jax.enable_x64(False), as_accelerator():
        exported = jax.export.export(jax.jit(jax.vmap(both)), platforms=["cuda", "tpu"])(*shapes)
    text = exported.mlir_module()
    assert not re.search(r"custom_call @\w*(callback|hybrid|lapack)", text)
    for line in re.findall(r"stablehlo\.(?:dot_general|convolution).*xf32>.*", text):
        assert "HIGHEST" in line, line


def checks_of(case):
    yield check_eager_call_compiles_once
    yield check_results_print
    yield check_shapes
    yield check_batch_without_rows_equals_a_loop_with_zero_weights
    if case.weights != "none" and not case.ordered:
        yield check_row_order
    yield check_float32
    yield check_gradients
    yield check_export


@pytest.mark.parametrize(
    ("case", "check"),
    [
        slow_unless(case.name == "ols", case, check, id=f"{case.name}-{check.__name__}")
        for case in all_cases()
        for check in checks_of(case)
    ],
)
def test_contract(case, check):
    check(case)
