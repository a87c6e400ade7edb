"""M-estimates and cone programs."""

import numpy as np

import jaxreg
from benchmarks.harness import by_version, job
from jaxreg._numerics import mad

# rlm divides the median by 0.6745 where jaxreg takes the exact quantile; this k undoes that.
RLM_K = 1.345 * 0.6745 / 0.6744897501960817
BOUND = 30.0


def heavy_tailed(count, n, p):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(count, n, p - 1))
    return X, 1 + X.sum(axis=2) + rng.standard_t(3, size=(count, n))


def huber_coef(X, y):
    return jaxreg.huber(X, y).coef


@job("huber")
def huber(run):
    X, y = heavy_tailed(2000, 100, 5)
    batched = jaxreg.batch(huber_coef)
    coef = run.ours(
        "Huber, n = 100, p = 5",
        lambda: batched(X, y),
        len(y),
        single=lambda: jaxreg.huber(X[0], y[0]).coef,
    )
    run.under_vmap(huber_coef, batched, X, y)
    code = f"coef(rlm(cbind(1, X), y, k = {RLM_K!r}, acc = 1e-7, maxit = 200))"
    theirs = run.r(
        "MASS::rlm", code, {"X": X, "y": y}, 400, packages=["MASS"], floor=by_version(45, 15)
    )
    run.agree(coef, theirs, 1e-6)

    def statsmodels():
        from statsmodels.api import RLM, add_constant

        options = {"conv": "coefs", "tol": 1e-7, "maxiter": 200}
        return lambda: [RLM(y[i], add_constant(X[i])).fit(**options).params for i in range(50)]

    run.agree(coef, run.peer("statsmodels RLM", statsmodels, 50), 1e-6)


@job("huber-fixed-scale")
def huber_at_a_fixed_scale(run):
    """robustat-py keeps the MAD of the least-squares residuals as its scale, so we do too."""
    X, y = heavy_tailed(2000, 100, 5)

    def coef(X, y):
        return jaxreg.huber(X, y, scale=1.482602 * mad(jaxreg.ols(X, y).residuals)).coef

    batched = jaxreg.batch(coef)
    ours = run.ours(
        "Huber at the scale of least squares, n = 100, p = 5", lambda: batched(X, y), len(y)
    )

    def robustat():
        import robustat_py as rp

        model = rp.MEstimator(rp.Huber(), rp.Mad(), tol=1e-7, max_iter=200)
        designs = np.concatenate([np.ones((400, 100, 1)), X[:400]], axis=2)
        return lambda: [model.fit(D, v).coefficients for D, v in zip(designs, y, strict=False)]

    run.agree(ours, run.peer("robustat-py (Rust)", robustat, 400), 1e-6)


def shifted_stackloss(count):
    """Return jittered copies of the stack-loss design, with its four shifts, and response."""
    X, y = jaxreg.datasets.stackloss()
    rng = np.random.default_rng(0)
    Z = np.tile(np.column_stack([np.ones(21), X, np.eye(21)[:, [0, 2, 3, 20]]]), (count, 1, 1))
    Z[:, :, 1:4] += 0.3 * rng.normal(size=(count, 21, 3))
    return Z, y + rng.normal(size=(count, 21))


def bounded_by_svd(Z, y):
    """Solve least squares under the bound to rounding, by bisection on its multiplier."""
    U, s, Vt = np.linalg.svd(Z, full_matrices=False)
    low, high = 0.0, 1e3
    for _ in range(100):
        middle = (low + high) / 2
        coef = Vt.T @ (s * (U.T @ y) / (s * s + middle))
        low, high = (middle, high) if np.linalg.norm(coef) > BOUND else (low, middle)
    return coef


@job("cone")
def cone(run):
    # Minimise t subject to |Z b - y| <= t and |b| <= BOUND, in the unknowns (b, t).
    Z, y = shifted_stackloss(100)
    D, unit = np.pad(Z, ((0, 0), (0, 0), (0, 1))), np.eye(9)
    exact = np.array([bounded_by_svd(*one) for one in zip(Z, y, strict=True)])

    def error(x):
        return np.max(np.abs(np.asarray(x)[:, :8] - exact)) / BOUND

    def solve(D, y):
        cones = [(D, y, unit[8], 0.0), (unit[:8], np.zeros(8), np.zeros(9), -BOUND)]
        # At this tolerance the error is still below that of Clarabel's defaults.
        return jaxreg.solvers.cone_program(unit[8], cones, tol=1e-7).x

    def clarabel():
        import clarabel
        from scipy.sparse import csc_matrix

        settings = clarabel.DefaultSettings()
        settings.verbose = False
        cones, P = [clarabel.SecondOrderConeT(22), clarabel.SecondOrderConeT(9)], csc_matrix((9, 9))
        As = [csc_matrix(-np.vstack([unit[8], one, np.zeros(9), unit[:8]])) for one in D]
        bs = [np.r_[0, -one, BOUND, np.zeros(8)] for one in y]
        return lambda: [
            clarabel.DefaultSolver(P, unit[8], A, b, cones, settings).solve().x
            for A, b in zip(As, bs, strict=True)
        ]

    batched = jaxreg.batch(solve, chunk_size=len(y))
    x = run.ours(
        "cone program, 9 unknowns, cones of 22 and 9",
        lambda: batched(D, y),
        len(y),
        single=lambda: solve(D[0], y[0]),
    )
    theirs = run.peer("Clarabel", clarabel, len(y), floor=5)
    run.agree(x, theirs, 1e-4)
    if theirs is not None:
        run.note(f"error against the exact answer {error(x):.0e}; Clarabel's {error(theirs):.0e}")
        assert error(x) <= error(theirs)


@job("m-scaling")
def scaling(run):
    fits = {
        "Huber": jaxreg.batch(huber_coef),
        "Huber with l1": jaxreg.batch(lambda X, y: jaxreg.huber(X, y, l1=10.0).coef),
    }
    for name, batched in fits.items():
        for n, p in ((100, 5), (1000, 5), (1000, 50)):
            X, y = heavy_tailed(64, n, p)
            run.ours(f"{name}, n = {n}, p = {p}", lambda f=batched, X=X, y=y: f(X, y), len(y))
