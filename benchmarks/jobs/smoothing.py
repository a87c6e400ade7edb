"""Smoothers and partially linear models."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxreg
from benchmarks.harness import by_version, job

MEASURES = ("cook_coef", "cook_smooth", "cook", "pena", "covratio", "hadi")
BANDWIDTH = 1.0


def curves(count, n):
    """Return data sets that each have their own unsorted x, one in each of n equal cells."""
    rng = np.random.default_rng(0)
    x = rng.permuted((np.arange(n) + rng.uniform(0.1, 0.9, (count, n))) / n, axis=1)
    return x, np.sin(2 * np.pi * x) + 0.3 * rng.normal(size=x.shape)


def turkan(count, n=250):
    """Return Z, x and y of the design with 10 % outliers of high leverage."""
    rng, m, i = np.random.default_rng(0), n // 10, np.arange(1, n + 1)
    planted = i > n - m
    z = np.broadcast_to(np.where(planted, i / m, i / (n - m)), (count, n))
    x = np.where(planted, rng.uniform(5, 10, (count, n)), rng.uniform(size=(count, n)))
    noise = rng.normal(size=(count, n))
    y = 0.5 * z + (x - 0.5) ** 2 + np.where(planted, 5 + 2**0.5 * noise, 0.02**0.5 * noise)
    return z[..., None].copy(), x, y


def measures(exact, Z, x, y):
    fit = jaxreg.partial_linear(Z, x, y, jaxreg.LocalPolynomial(BANDWIDTH))
    result = jaxreg.influence(fit, exact=exact)
    return jnp.stack([getattr(result, name) for name in MEASURES])


def numpy_local(x, at):
    """Return the local linear smoother matrix, and the pieces of each window."""
    d = x[None] - at[:, None]
    k = np.exp(d * d * (-0.5 / BANDWIDTH**2))
    total = k.sum(1, keepdims=True)
    mean = np.einsum("ij,ij->i", k, d)[:, None] / total
    d -= mean
    kd = k * d
    spread = np.einsum("ij,ij->i", kd, d)[:, None]
    return k / total - kd * (mean / spread), (k, d, kd, total, spread)


def numpy_speckman(S, Z, y):
    rough = Z - S @ Z
    gram = rough.T @ rough
    coef = np.linalg.solve(gram, rough.T @ (y - S @ y))
    return coef, rough, gram


def numpy_published(Z, x, y):
    (n, p), (S, (k, d, kd, total, spread)) = Z.shape, numpy_local(x, x)
    coef, rough, gram = numpy_speckman(S, Z, y)
    direction = np.linalg.solve(gram, rough.T)
    A = direction - direction @ S
    H = S + rough @ A
    h, linear = np.diagonal(H), np.einsum("ij,ji->i", rough, direction)
    star = h - np.einsum("ij,ji->i", Z, A)
    curve = S @ (y - Z @ coef)
    e = y - Z @ coef - curve
    s2, share = e @ e / (n - h.sum()), e * e / (e @ e)
    local = y[None] - (k @ y)[:, None] / total - d * ((kd @ y)[:, None] / spread)
    moved = rough @ (direction * (e / (1 - linear))) + S * local / (1 - k / total - kd * d / spread)
    return [
        linear * (e / (1 - linear)) ** 2 / (s2 * p),
        (star * (y - curve) / (1 - star)) ** 2 / (s2 * star.sum()),
        h * (e / (1 - h)) ** 2 / (s2 * h.sum()),
        np.einsum("ij,ij->i", moved, moved) / (p * s2 * np.einsum("ij,ij->i", H, H)),
        ((n - p - e * e / (s2 * (1 - linear))) / (n - p - 1)) ** p / (1 - linear),
        (p * share / (1 - share) + linear) / (1 - linear),
    ]


def numpy_refits(Z, x, y):
    """Return the exact ``cook_coef`` and ``cook`` by fitting n times."""
    n, p = Z.shape
    S = numpy_local(x, x)[0]
    coef, rough, gram = numpy_speckman(S, Z, y)
    fitted = Z @ coef + S @ (y - Z @ coef)
    edf = np.trace(S) + np.trace(np.linalg.solve(gram, rough.T @ (rough - S @ rough)))
    s2, out = np.sum((y - fitted) ** 2) / (n - edf), np.empty((2, n))
    for j in range(n):
        kept = np.arange(n) != j
        S = numpy_local(x[kept], x)[0]
        b = numpy_speckman(S[kept], Z[kept], y[kept])[0]
        change = fitted - Z @ b - S @ (y - Z @ b)[kept]
        out[:, j] = (coef - b) @ gram @ (coef - b) / (p * s2), change @ change / (s2 * edf)
    return out


def gcv_spline(x, y):
    return jaxreg.smooth(x, y, jaxreg.SmoothingSpline("gcv")).fitted


@job("spline-gcv")
def spline_gcv(run):
    x, y = curves(1000, 200)
    batched, data = jaxreg.batch(gcv_spline), jax.device_put((x, y))
    fitted = run.ours(
        "GCV smoothing spline, n = 200, own x",
        lambda: batched(*data),
        len(x),
        single=lambda: gcv_spline(x[0], y[0]),
    )
    code = "fitted(smooth.spline(x, y, all.knots = TRUE))"
    theirs = run.r("R smooth.spline", code, {"x": x, "y": y}, 300, floor=by_version(8, 3))
    _agree_where_same_minimum(run, fitted, theirs)

    def scipy():
        from scipy.interpolate import make_smoothing_spline

        def one(x, y):
            # SciPy searches penalties in (0, n) linearly, so x is stretched to put the best there.
            order, x = np.argsort(x), x * 20
            return make_smoothing_spline(x[order], y[order])(x)

        return lambda: np.stack([one(x[i], y[i]) for i in range(5)])

    _agree_where_same_minimum(run, fitted, run.peer("SciPy make_smoothing_spline", scipy, 5))


def _agree_where_same_minimum(run, ours, theirs):
    """The peers descend into one valley of GCV, which is not always the deepest."""
    if theirs is not None:
        ours = np.asarray(ours)[: len(theirs)]
        same = np.max(np.abs(ours - theirs), axis=1) < 2e-3
        assert same.mean() >= 0.8, f"only {same.mean():.0%} of the fits agree"
        run.agree(ours[same], theirs[same], 2e-3)
        run.note(f"same minimum as the peer in {same.sum()} of {len(same)} data sets")


@job("turkan-measures")
def turkan_measures(run):
    data = turkan(400)
    one = functools.partial(measures, False)
    batched, placed = jaxreg.batch(one), jax.device_put(data)
    ours = run.ours(
        "six published measures, n = 250",
        lambda: batched(*placed),
        400,
        single=lambda: one(*(a[0] for a in data)),
    )

    def loop():
        return np.array([numpy_published(*(a[i] for a in data)) for i in range(100)])

    run.agree(ours, run.peer("vectorised NumPy loop", lambda: loop, 100, floor=1.5), 1e-8)


@job("exact-deletion")
def exact_deletion(run):
    data = turkan(200)
    one = functools.partial(measures, True)
    batched, placed = jaxreg.batch(one), jax.device_put(data)
    first = [a[0] for a in data]
    ours = run.ours(
        "six exact measures, n = 250", lambda: batched(*placed), 200, single=lambda: one(*first)
    )
    theirs = run.peer("NumPy refits", lambda: lambda: numpy_refits(*first)[None], floor=20)
    run.agree(ours[:, ::2][:, :2], theirs, 1e-8)

    def refit(Z, x, y, weights):
        smoother = jaxreg.LocalPolynomial(BANDWIDTH)
        return jaxreg.partial_linear(Z, x, y, smoother, weights=weights).fitted

    run.peer("jaxreg.loo refits", lambda: lambda: jaxreg.loo(refit, *first), floor=20)


@job("spline-million")
def spline_million(run):
    for n in (100_000, 1_000_000):
        x, y = (jax.device_put(a[0]) for a in curves(1, n))
        fit = functools.partial(jaxreg.smooth, x, y, jaxreg.SmoothingSpline(1e-7 * n))
        run.ours(f"smoothing spline with leverages, n = {n:,}", fit)
    growth = run.records[1]["seconds"] / run.records[0]["seconds"]
    run.note(f"ten times the rows take {growth:.1f} times as long")


@job("local-memory")
def local_memory(run):
    x, y = (a[0] for a in curves(1, 20_000))
    run.ours(
        "local linear fit with influence, n = 20,000",
        lambda: jaxreg.influence(jaxreg.smooth(x, y, jaxreg.LocalPolynomial(0.05))),
        max_megabytes=1500,
    )


def grow(run, label, fn, sizes):
    for n, p in sizes:
        Z = np.random.default_rng(1).normal(size=(4, n, p))
        call = functools.partial(jaxreg.batch(fn), Z, *curves(4, n))
        run.ours(f"{label}, n = {n}, p = {p}", call, 4)


@job("smoothing-scaling")
def smoothing_scaling(run):
    def penalized(Z, x, y):
        return jaxreg.smooth(x, y, jaxreg.PenalizedSpline("reml")).fitted

    def additive(Z, x, y):
        return jaxreg.additive(Z, y, jaxreg.SmoothingSpline(10.0)).fitted

    grow(run, "GCV spline", lambda Z, x, y: gcv_spline(x, y), [(200, 1), (2000, 1)])
    grow(run, "REML penalised spline", penalized, [(200, 1), (2000, 1)])
    grow(run, "additive splines", additive, [(500, 3), (5000, 3), (500, 30)])


@job("deletion-scaling")
def deletion_scaling(run):
    def cook(smoother, Z, x, y):
        return jaxreg.influence(jaxreg.partial_linear(Z, x, y, smoother), exact=True).cook

    smoothers = {"local": jaxreg.LocalPolynomial(0.05), "spline": jaxreg.SmoothingSpline(1e-4)}
    for name, smoother in smoothers.items():
        sizes = [(250, 5), (2500, 5), (250, 50)]
        grow(run, f"exact deletion, {name}", functools.partial(cook, smoother), sizes)
