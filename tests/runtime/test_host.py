"""NumPy's routines against XLA, on the values where the two libraries' conventions differ."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.special import ndtr, ndtri

from jaxreg._runtime import host

RNG = np.random.default_rng(0)
FLOATS = np.array([0.0, -0.0, 0.5, -2.5, 3.5, 1e30, -1e30, np.inf, -np.inf, np.nan, 7.0, -3.0])
INTS = np.array([0, 1, -1, 7, -7, 31, 32, 2**31 - 1, -(2**31), 5, -2, 3], np.int32)
CUBE, SQUARE = RNG.normal(size=(4, 5, 3)), RNG.normal(size=(5, 5)) + 3 * np.eye(5)
PLACES = np.array([[3, 0], [-1, 9], [1, 1]])


def pairs(*functions):
    return lambda x: [f(*jnp.meshgrid(x, x)) for f in functions]


def each(*functions):
    return lambda x: [f(x) for f in functions]


def indexing(x, at):
    modes = ("clip", "fill")
    new = 1 + x[:3, :2]
    return (
        [x.at[:, at].get(mode=mode) for mode in modes],
        [x.at[at[:, 0], :, at[:, 1]].get(mode=mode) for mode in modes],
        [x.at[at].add(new[..., None, :], mode=mode) for mode in modes],
        x.at[at[:, 0], 1:3].set(new, mode="drop"),
        x.at[at].max(0.0),
        x.at[at[:, 0]].multiply(2.0, unique_indices=True),
        jnp.take_along_axis(x[:3, :, 0], at, axis=1),
        jax.vmap(lambda a, i: a.at[i].add(1.0))(x[:3], at),
        jax.vmap(lambda a, i: lax.dynamic_slice(a, i, (2, 2)))(x[:3], at),
        lax.dynamic_slice(x, (at[1, 1], at[1, 0], at[2, 0]), (2, 2, 2)),
        lax.dynamic_update_slice(x, new, (at[0, 0], at[1, 0], at[2, 0])),
    )


def control(x):
    def halve(v):
        return lax.while_loop(lambda s: s[0].sum() > 0.1, lambda s: (s[0] / 2, s[1] + 1), (v, 0))

    def step(total, row):
        return total * x[0, 0] + row, (total, row.sum())

    return (
        halve(x**2),
        jax.vmap(halve)(x**2 * 10.0 ** -jnp.arange(4)[:, None, None]),
        [lax.scan(step, x[0], x, reverse=reverse) for reverse in (False, True)],
        lax.switch((9 * x.max()).astype(int), [jnp.sin, jnp.cos, jnp.tanh], x),
        jax.grad(lambda x: jax.checkpoint(jax.nn.relu)(x).sum())(x),
    )


def factorisations(a):
    flags = [(lower, turned) for lower in (False, True) for turned in (False, True)]
    solve = lax.linalg.triangular_solve
    return (
        jnp.linalg.cholesky(a @ a.T),
        jnp.linalg.cholesky(-a @ a.T),
        jnp.linalg.qr(a[:, :3], "raw"),
        [solve(a, a[:, :2], left_side=True, lower=low, transpose_a=t) for low, t in flags],
        solve(a, a, left_side=True, unit_diagonal=True),
        jnp.linalg.solve(a, a[0]),
        jnp.diagonal(a),
    )


CASES = {
    "float pairs": (pairs(lax.max, lax.min, lax.div, lax.lt, lax.ne, lax.pow, lax.complex), FLOATS),
    "floats": (
        each(jnp.sign, jnp.round, lax.round, lax.rsqrt, lax.erf, lax.erfc, lax.lgamma, ndtr),
        FLOATS,
    ),
    "powers": (each(*(lambda x, k=k: (x / 1e27) ** k for k in (0, 3)), lambda x: x**-1), FLOATS),
    "conversions": (
        each(*(lambda x, t=t: x.astype(t) for t in (jnp.int32, jnp.uint8, jnp.int64, bool))),
        FLOATS,
    ),
    "orders": (
        each(jnp.sort, jnp.argsort, jnp.argmax, jnp.argmin, jnp.max, lax.cummax, jnp.cumsum),
        FLOATS,
    ),
    "largest": (lambda x: lax.top_k(x + 0, 5), FLOATS),
    "integer pairs": (
        pairs(
            lax.div,
            lax.rem,
            lax.mul,
            lax.shift_left,
            lax.shift_right_logical,
            lax.shift_right_arithmetic,
        ),
        INTS,
    ),
    "bits": (
        each(
            lax.clz,
            lambda x: lax.bitcast_convert_type(x, jnp.uint32),
            lambda x: lax.reduce(x[:2], np.int32(8), lax.bitwise_or, (0,)),
            lambda x: lax.select_n(x & 1, x, -x, 2 * x),
        ),
        INTS,
    ),
    "shapes": (
        each(
            lambda x: lax.pad(x, x[0, 0, 0], [(1, 2, 1), (0, 0, 0), (0, 1, 2)]),
            lambda x: lax.pad(x, x[0, 0, 0], [(-1, 2, 1), (0, 0, 0), (0, -1, 0)]),
            lambda x: lax.reshape(x, (12, 5), (2, 0, 1)),
            lambda x: [*jnp.split(x[::2, ::-1], [1, 3], 1), *jnp.unstack(x, axis=2)],
            lambda x: jnp.tile(jnp.stack([x, -x], 2), (2, 1, 1, 3)),
            lambda x: lax.cumsum(x, 1, reverse=True),
            lambda x: jnp.einsum("abc,dbc->bda", x, x[:2]),
            lambda x: lax.reduce_precision(x, jnp.finfo(x.dtype).nexp, 7),
            lambda x: ndtri(jax.nn.sigmoid(x)),
        ),
        CUBE,
    ),
    "indexing": (indexing, CUBE, PLACES),
    "control": (control, CUBE),
    "factorisations": (factorisations, SQUARE),
    "stacked factorisations": (jax.vmap(factorisations), np.stack([SQUARE, SQUARE.T + 1])),
    "eigenvalues": (lambda a: jnp.linalg.eigvalsh(a), np.stack([SQUARE, SQUARE * np.nan])),
    "many cases": (lambda x: lax.select_n(x[1:2] * 69, *(x[:1] + i for i in range(70))), INTS),
    "keys": (
        lambda key: (jax.random.key_data(key), jax.random.normal(jax.random.fold_in(key, 1), (3,))),
        jax.random.key(3),
    ),
}


def run(function, *args, seconds=10.0):
    return function(host.Budget(seconds), args)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", CASES)
def test_numpy_gives_what_xla_gives(name, dtype):
    fn, *args = CASES[name]
    args = [x.astype(dtype) if x.dtype == np.float64 else x for x in args]
    before = [np.array(x) for x in args if isinstance(x, np.ndarray)]
    ours = run(host.Function(jax.make_jaxpr(fn)(*args)), *args)
    theirs = jax.tree.leaves(jax.jit(fn)(*args))
    for i, (got, want) in enumerate(zip(ours, theirs, strict=True)):
        tolerance = 200 * np.finfo(dtype).eps * (want.dtype.kind in "fc")
        assert (got.shape, got.dtype) == (want.shape, want.dtype), i
        np.testing.assert_allclose(got, want, tolerance, tolerance, err_msg=str(i))
    np.testing.assert_equal([x for x in args if isinstance(x, np.ndarray)], before)


def bitwise(fn, *args):
    ours, theirs = run(host.Function(jax.make_jaxpr(fn)(*args)), *args), jax.jit(fn)(*args)
    for i, (got, want) in enumerate(zip(ours, jax.tree.leaves(theirs), strict=True)):
        assert got.tobytes() == np.asarray(want).tobytes(), (i, got, want)


def test_zeros_subnormals_and_nan_are_as_in_xla():
    def extremes(x):
        a, b = jnp.meshgrid(x, x)
        return jnp.maximum(a, b), jnp.minimum(a, b), x.max(), x.min(), jnp.sign(x), jnp.cumsum(x)

    bitwise(extremes, np.array([-0.0, 0.0, -0.0]))
    bitwise(lambda x: (x > 0, x * 1e-10 > 0, x * 1e300), np.array([1e-320, 1e-300, 1.0]))
    bitwise(lambda x: lax.top_k(x, 5)[1], FLOATS)
    bitwise(lambda x: x.sum(), jnp.full(1000, 0.1, jnp.bfloat16))


@pytest.mark.parametrize("shape", [(), (1,), (7,), (5, 3), (20_001,)])
@pytest.mark.slow
def test_a_key_gives_the_same_bits(shape):
    def draws(seed):
        keys = jax.random.split(jax.random.fold_in(jax.random.key(seed), 2**31 + 5), (2, 2))
        return (
            jax.random.key_data(keys),
            [jax.random.bits(keys[0, 1], shape, kind) for kind in ("u1", "u2", "u4", "u8")],
            jax.vmap(lambda key: jax.random.uniform(key, shape))(keys[1]),
            jax.random.randint(keys[0, 0], shape, -3, 1000),
            jax.random.permutation(keys[1, 1], 50),
        )

    bitwise(draws, np.int64(2**40 + 3))
    student, key = functools.partial(jax.random.t, df=1.4, shape=shape), jax.random.key(5)
    (ours,) = run(host.Function(jax.make_jaxpr(student)(key)), key)
    np.testing.assert_allclose(ours, student(key), 1e-13)


def test_other_generators_are_left_to_xla():
    def older(key):
        with jax.threefry_partitionable(False):
            return jax.random.bits(key, (5,))

    for key, fn in [(jax.random.key(0), older), (jax.random.key(0, impl="rbg"), jax.random.bits)]:
        with pytest.raises(host.Unsupported):
            host.Function(jax.make_jaxpr(fn)(key))


def test_a_routine_survives_pickling_after_it_has_run():
    routine = host.Function(jax.make_jaxpr(control)(CUBE))
    expected = run(routine, CUBE)
    np.testing.assert_equal(run(pickle.loads(pickle.dumps(routine)), CUBE), expected)


def test_an_endless_loop_runs_out_of_budget():
    closed = jax.make_jaxpr(lambda x: lax.while_loop(lambda x: x > 0, lambda x: x + 1, x))(1.0)
    with pytest.raises(host.OverBudget):
        run(host.Function(closed), np.float64(1), seconds=0.01)


def test_effects_are_left_to_xla():
    with pytest.raises(host.Unsupported):
        host.Function(jax.make_jaxpr(lambda x: jax.debug.print("{}", x))(1.0))
