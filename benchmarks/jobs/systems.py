"""Seemingly unrelated regressions, generalised least squares and the QR factorisations."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

import jaxreg
from benchmarks.harness import by_version, job

GRID = {"G": (3, 5, 10), "k": (3, 5, 10, 15), "M": (30, 50, 75, 100, 250)}
"""The sizes that A. Bekki timed (PhD thesis, Anadolu University, 2007)."""


def systems(count, G, k, M):
    """Return (count, G, M, k) uniform regressors and (count, M, G) responses."""
    rng = np.random.default_rng(0)
    Xs = rng.random((count, G, M, k))
    errors = rng.normal(size=(count, M, G)) + rng.normal(size=(count, M, 1))
    return Xs, 1 + Xs.sum(axis=3).swapaxes(1, 2) + errors


def estimates(**options):
    def fit(Xs, Y):
        result = jaxreg.sur(Xs, Y, **options)
        return jnp.concatenate([*result.coef, *result.stderr])

    return fit


def time_batch(run, label, fn, *data, single=None):
    batched, data = jaxreg.batch(fn), jax.device_put(data)
    return run.ours(label, lambda: batched(*data), len(data[0]), single=single)


def linearmodels(Xs, Y):
    def make():
        from linearmodels.system import SUR

        ones = np.ones((Y.shape[1], 1))
        models = [
            {f"y{i}": (y[:, i], np.hstack([ones, X])) for i, X in enumerate(matrices)}
            for matrices, y in zip(Xs, Y, strict=True)
        ]

        def fit(equations):
            result = SUR(equations).fit(method="gls", cov_type="unadjusted")
            return np.concatenate([result.params, result.std_errors])

        return lambda: np.array([fit(equations) for equations in models])

    return make


SYSTEMFIT = """
G <- ncol(Y)
data <- do.call(data.frame, lapply(1:G, function(i) setNames(
  data.frame(Y[, i], Xs[i, , ]), paste0(c("y", paste0("x", 1:dim(Xs)[3], "e")), i))))
equations <- lapply(1:G, function(i) reformulate(paste0("x", 1:dim(Xs)[3], "e", i), paste0("y", i)))
fit <- systemfit(equations, "SUR", data = data, methodResidCov = "noDfCor")
c(coef(fit), sqrt(diag(vcov(fit))))
"""


@job("sur-nested")
def nested(run):
    rng = np.random.default_rng(0)
    X, Y = rng.normal(size=(20_000, 40)), rng.normal(size=(20_000, 10))
    widths = range(22, 42, 2)
    designs = {
        "distinct": [rng.normal(size=(len(X), k)) for k in widths],
        "nested": [X[:, :k] for k in widths],
        "shared": [X] * 10,
    }
    for name, Xs in designs.items():
        run.ours(
            f"sur, G=10 k<=40 M=20,000, {name} regressors", lambda Xs=Xs: jaxreg.sur(Xs, Y).coef
        )


@job("sur")
def sur(run):
    Xs, Y = systems(20, 10, 15, 250)
    one = (list(Xs[0]), Y[0])
    label = "sur, G=10 k=15 M=250"
    ours = time_batch(run, label, estimates(), Xs, Y, single=lambda: jaxreg.sur(*one))
    run.agree(
        ours,
        run.peer("linearmodels", linearmodels(Xs[:4], Y[:4]), 4, floor=by_version(25, 10)),
        1e-8,
    )
    run.agree(ours, run.r("systemfit", SYSTEMFIT, {"Xs": Xs, "Y": Y}, packages=["systemfit"]), 1e-8)


@job("sur-routes")
def routes(run):
    Xs, Y = systems(20, 10, 15, 250)
    for method, floor in (("qr", None), ("gqr", 1)):
        label = f"sur by {method}, G=10 k=15 M=250"
        ours = time_batch(run, label, estimates(method=method), Xs, Y)
        run.agree(ours, run.peer("linearmodels", linearmodels(Xs[:4], Y[:4]), 4, floor=floor), 1e-8)


@job("sur-long")
def long_panel(run):
    for M in (10_000, 100_000):
        (Xs,), (Y,) = systems(1, 10, 15, M)
        data = (list(Xs), Y)
        run.ours(f"sur, G=10 k=15 M={M:,}", lambda d=data: jaxreg.sur(*d), max_megabytes=2000)
    short, long = (record["seconds"] for record in run.records)
    run.note(f"10 times the rows take {long / short:.1f} times as long")


@job("sur-long-gqr")
def long_panel_by_gqr(run):
    (Xs,), (Y,) = systems(1, 10, 15, 100_000)
    label = "sur by gqr, G=10 k=15 M=100,000"
    run.ours(label, lambda: jaxreg.sur(list(Xs), Y, method="gqr"), max_megabytes=2000)


@job("sur-accuracy")
def accuracy(run):
    """Errors against a 60-digit solution when sigma has condition number 1e12."""
    import mpmath

    G, M, rng = 3, 30, np.random.default_rng(0)
    C = np.linalg.qr(rng.normal(size=(G, G)))[0] * [1, 1e-3, 1e-6]
    Xs, sigma = rng.random((G, M, 3)), C @ C.T
    Y = 1 + Xs.sum(axis=2).T + rng.normal(size=(M, G)) @ C.T
    X = np.asarray(jaxreg.linalg.direct_sum([np.column_stack([np.ones(M), X]) for X in Xs]), float)

    def normal_equations(inverse):
        left = np.tensordot(inverse, X.reshape(G, M, -1), 1).reshape(X.shape).T
        return left @ X, left @ Y.T.ravel()

    with mpmath.workdps(60):
        parts = normal_equations(np.array(mpmath.inverse(mpmath.matrix(sigma)).tolist()))
        exact = mpmath.lu_solve(*(mpmath.matrix(part.tolist()) for part in parts))
        exact = np.array(exact.tolist(), float)[:, 0]

    def error(coef):
        return f"{np.max(np.abs(coef - exact)) / np.max(np.abs(exact)):.1e}"

    naive = error(np.linalg.solve(*normal_equations(np.linalg.inv(sigma))))
    for method in ("gqr", "qr"):
        label = f"sur by {method}, condition number 1e12"
        fit = run.ours(label, lambda m=method: jaxreg.sur(list(Xs), Y, sigma=sigma, method=m))
        run.note(f"relative error {error(np.concatenate(fit.coef))}; normal equations {naive}")


def grid_job(G, k):
    def measure(run):
        for M, method in itertools.product(GRID["M"], ("qr", "gqr")):
            Xs, Y = systems(20, G, k, M)
            label = f"sur by {method}, G={G} k={k} M={M}"
            ours = time_batch(run, label, estimates(method=method), Xs, Y)
            run.agree(ours, run.peer("linearmodels", linearmodels(Xs[:1], Y[:1])), 1e-8)

    return measure


for G, k in itertools.product(GRID["G"], GRID["k"]):
    job(f"sur-grid-{G}-{k}")(grid_job(G, k))


@job("qr")
def householder_against_givens(run):
    """Both algorithms on one equation's design, over the grid's sizes."""
    for M, k in itertools.product(GRID["M"], GRID["k"]):
        A = np.random.default_rng(0).random((1000, M, k))
        factors = [
            time_batch(run, f"{qr.__name__}, {M} x {k}", qr, A)[1]
            for qr in (jaxreg.linalg.householder_qr, jaxreg.linalg.givens_qr)
        ]
        householder, givens = (record["seconds"] for record in run.records[-2:])
        run.note(f"{givens / householder:.1f} times Householder's time")
        peer = run.peer("numpy", lambda A=A: lambda: np.abs(np.linalg.qr(A)[1]), len(A))
        run.agree(
            np.abs(factors), np.stack([peer, peer]), 1e-5 if factors[0].itemsize < 8 else 1e-12
        )


def regressions(count, n, k):
    rng = np.random.default_rng(0)
    distance = np.abs(np.subtract.outer(np.arange(n), np.arange(n)))
    omega = rng.uniform(0.2, 0.9, (count, 1, 1)) ** np.minimum(distance, 400)
    return rng.normal(size=(count, n, k)), rng.normal(size=(count, n)), omega


def gls_estimates(X, y, omega):
    fit = jaxreg.gls(X, y, omega)
    return jnp.concatenate([fit.coef, fit.stderr])


@job("gls")
def gls(run):
    data = regressions(200, 100, 5)

    def statsmodels():
        import statsmodels.api as sm

        def fit(X, y, omega):
            result = sm.GLS(y, sm.add_constant(X), omega).fit()
            return np.concatenate([result.params, result.bse])

        return lambda: np.array([fit(*one) for one in zip(*data, strict=True)])

    one = [array[0] for array in data]
    ours = time_batch(run, "gls, n=100 k=5", gls_estimates, *data, single=lambda: jaxreg.gls(*one))
    run.agree(ours, run.peer("statsmodels", statsmodels, 200), 1e-8)


@job("systems-scaling")
def scaling(run):
    for G, k, M in ((5, 5, 250), (5, 5, 2500), (5, 50, 250), (50, 5, 250)):
        time_batch(run, f"sur, G={G} k={k} M={M}", estimates(), *systems(4, G, k, M))
    for n, k in ((100, 5), (1000, 5), (100, 50)):
        time_batch(run, f"gls, n={n} k={k}", gls_estimates, *regressions(4, n, k))
