"""The code that a GPU or TPU is given: its results, its depth and its memory."""

import math
import re

import jax
import numpy as np
import pytest

import jaxreg
from benchmarks import depth
from jaxreg.montecarlo.engine._job import as_options, make_job
from tests.accelerator import as_accelerator
from tests.contract.case import Case, all_cases, regression
from tests.contract.cases.m import bounded_residual
from tests.contract.test_contract import assert_same
from tests.contract.test_routes import ROUTES

pytestmark = pytest.mark.slow

CASES = all_cases() + ROUTES
FLOAT64_BITS = r"(bitcast_convert|reduce_precision).*[<x]f64>"
# Between them, these take every branch that asks which device it is for.
OWN_ROUTES = "lts lms mm_estimate mcd hadi_simonoff durbin_watson smooth ridge-gcv".split()


def untidy(rng):
    """Ties, a near tie, an aliased column, and more rows than a chunk holds."""
    X, y = regression(rng, n=150)
    X[:20, 0], X[20, 0] = X[20:40, 0], X[21, 0] + 1e-9
    return np.column_stack([X, X[:, 1]]), y


def spline(penalty):
    def fn(X, y, w, t):
        return jaxreg.smooth(X[:, 0], y, jaxreg.SmoothingSpline(penalty * t), weights=w)

    return Case(f"spline-{penalty}", fn, "edf", "fitted leverage", untidy, float32=2e-3)


def semiparametric(X, y, w, t):
    return jaxreg.partial_linear(X[:, 1], X[:, 0], y, jaxreg.SmoothingSpline(t), weights=w)


def search(X, y, w, t):
    return jaxreg.forward_search(X, y, start=[2, 3, 4], weights=w)


def serial(X, y, w, t):
    return jaxreg.checks.durbin_watson(jaxreg.ols(X, y, weights=w))


RUN = [next(case for case in CASES if name in case.name.split("+")) for name in OWN_ROUTES]
RUN += [
    Case("huber", lambda X, y, w, t: jaxreg.huber(X, y, weights=w), "coef scale stderr"),
    Case("forward_search", search, "coef order"),
    Case("cone_program", bounded_residual, "x objective", weights="none", float32=1e-3),
    Case("partial_linear", semiparametric, "coef stderr edf", "curve"),
]
RUN += [spline(1e-7), spline(1e6), Case("serial", serial, "pvalue", data=untidy)]
DEVICES = [("gpu", case) for case in RUN]
DEVICES += [("tpu", case) for case in CASES if case.name in ("sensitivity", "ridge-gcv")]


@pytest.mark.filterwarnings("ignore::jaxreg.FitWarning")
@pytest.mark.parametrize(("platform", "case"), DEVICES, ids=lambda x: getattr(x, "name", x))
def test_results_equal_the_cpus(platform, case):
    replicates = [case.inputs(seed) for seed in range(2)]
    for _, _, w, _ in replicates:
        w[[1, -1]] = case.weights == "none"
    for dtype, tolerance in [(np.float64, case.rtol), (np.float32, case.float32)]:
        stacked = [np.stack(arrays).astype(dtype) for arrays in zip(*replicates, strict=True)]
        with as_accelerator(platform), jax.enable_x64(dtype == np.float64):
            out = jax.tree.map(np.asarray, jax.jit(jax.vmap(case))(*stacked))
        for i in range(2):
            expected = case(*(a[i].astype(np.float64) for a in stacked))
            assert_same(jax.tree.map(lambda a, i=i: a[i], out), expected, tolerance, str(dtype))


@pytest.mark.parametrize("case", [spline(0.1), RUN[-1]], ids=lambda case: case.name)
def test_gradients_of_the_parallel_recurrences_equal_the_cpus(case):
    def gradient():
        def total(*args):
            return sum((leaf**2).sum() for leaf in case.differentiable(case(*args)))

        return jax.jit(jax.grad(total, (0, 1, 2)))(*case.inputs(0))

    with as_accelerator():
        parallel = gradient()
    assert_same({"gradient": parallel}, {"gradient": gradient()}, 1e-6, case.name)


def test_a_tpus_gradients_in_shard_map_equal_the_cpus():
    def total(X, y):
        return jaxreg.huber(X, y).stderr.sum()

    X, y = regression(np.random.default_rng(0))
    mesh, gradient = jax.sharding.Mesh(jax.devices()[:1], "i"), jax.grad(total, (0, 1))
    split = jax.shard_map(jax.vmap(gradient), mesh=mesh, in_specs=jax.P("i"), out_specs=jax.P("i"))
    with as_accelerator("tpu"):
        found = [part[0] for part in jax.jit(split)(X[None], y[None])]
    assert_same({"gradient": found}, {"gradient": jax.jit(gradient)(X, y)}, 1e-8, "huber")


@pytest.mark.parametrize("name", ["huber", "lts", "durbin_watson"])
def test_loop_depth(name):
    fn, most = depth.METHODS[name]
    assert 0 < sum(depth.depth(fn, *depth.data(count=2, n=500))) <= most


def test_the_depth_of_a_spline_grows_as_log_n():
    def fit(X, y):
        return jaxreg.smooth(X[:, 0], y, jaxreg.SmoothingSpline(1.0)).fitted

    small, large = (depth.depth(fit, *depth.data(1, n))[0] for n in (256, 4096))
    assert large - small == 4


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_the_plan_covers_every_array_exported_in_float64(case):
    """Lowering can add arrays that no trace shows, such as the square U of an SVD."""
    X, y, w, t = case.inputs(0)
    copies = 1 if case.weights == "none" else 1000 // len(y)
    one = [*(np.concatenate([a] * copies) for a in (X, y, w)), t]
    batch = [np.stack([a] * 3) for a in one]
    with as_accelerator():
        options = as_options(3, None, None, False)
        job = make_job(lambda fn, _, args: fn(*args), case, 3, batch, options, [0] * 4)
        exported = jax.export.export(jax.jit(jax.vmap(case)), platforms=["cuda", "tpu"])(*batch)
    text = exported.mlir_module()
    # A TPU compiles the bits of a float64, which JAX's own normal functions read, but not this.
    assert not re.search(r"reduce_precision.*[<x]f64>", text)
    shapes = set(re.findall(r"tensor<((?:\d+x)+)f64>", text))
    largest = max(math.prod(map(int, shape[:-1].split("x"))) for shape in shapes)
    assert 8 * largest <= job.plan.peak


@pytest.mark.parametrize("name", ["huber", "lts", "mcd", "smooth"])
def test_a_cpu_exports_no_bits_of_a_float64(name):
    case = next(case for case in RUN if case.name == name)
    exported = jax.export.export(jax.jit(case), platforms=["tpu"])(*case.inputs(0))
    assert not re.search(FLOAT64_BITS, exported.mlir_module())
