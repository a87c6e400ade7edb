"""Generalised linear models."""

import jax
import numpy as np

import jaxreg
from benchmarks.harness import by_version, job, timed


def design(count, n=100):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(count, n, 4))
    return rng, X, 0.3 + X @ [0.8, -0.5, 0.3, 0]


def binary(rng, eta):
    return 1.0 * (rng.random(eta.shape) < 1 / (1 + np.exp(-eta)))


def logit_coef(X, y):
    return jaxreg.glm(X, y, "binomial").coef


@job("logit")
def logit(run):
    rng, X, eta = design(2000)
    y, batched = binary(rng, eta), jaxreg.batch(logit_coef)
    coef = run.ours(
        "logit, n = 100, p = 5",
        lambda: batched(X, y),
        len(y),
        single=lambda: logit_coef(X[0], y[0]),
    )
    code = "glm.fit(cbind(1, X), y, family = binomial())$coefficients"
    theirs = run.r("glm.fit", code, {"X": X, "y": y}, 1000, floor=by_version(20, 8), goal=50)
    run.agree(coef, theirs, 1e-6)


@job("logit-vmap")
def logit_under_vmap(run):
    rng, X, eta = design(2000)
    X, y = jax.device_put((X, binary(rng, eta)))
    ours = jax.jit(jax.vmap(logit_coef))
    coef = run.ours("logit under the user's vmap, n = 100, p = 5", lambda: ours(X, y), len(y))

    def glmax():
        import glmax

        def one(design, y):
            return glmax.fit(glmax.Binomial(), design, y).params.beta

        designs = jax.device_put(np.concatenate([np.ones((*y.shape, 1)), X], axis=2))
        theirs = jax.jit(jax.vmap(one))
        return lambda: theirs(designs, y)

    # At its default tolerance glmax stops sooner, with fewer digits.
    run.agree(coef, run.peer("glmax under vmap", glmax, len(y), floor=1), 1e-4)


@job("robust-poisson")
def robust_poisson(run):
    rng, X, eta = design(1000)
    y = rng.poisson(np.exp(1 + eta / 2)) + 15.0 * (np.arange(100) < 5)
    batched = jaxreg.batch(lambda X, y: jaxreg.robust_glm(X, y, "poisson").coef)
    coef = run.ours("robust Poisson, n = 100, p = 5", lambda: batched(X, y), len(y))
    # By its default tolerance glmrob stops at four digits.
    code, data = "coef(glmrob(y ~ X, poisson))", {"X": X, "y": y}
    theirs = run.r("glmrob", code, data, 200, packages=["robustbase"], floor=by_version(40, 15))
    run.agree(coef, theirs, 1e-3)


@job("large-logit")
def large_logit(run):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1_000_000, 20))
    y = binary(rng, 0.3 + X @ np.linspace(-0.5, 0.5, 20))
    coef = run.ours("logit, 1,000,000 x 20", lambda: logit_coef(X, y), max_megabytes=2000)
    for solver in "lbfgs", "newton-cholesky":

        def make(solver=solver):
            from sklearn.linear_model import LogisticRegression

            model = LogisticRegression(C=np.inf, solver=solver, tol=1e-8, max_iter=1000)
            return lambda: model.fit(X, y).coef_[0]

        run.agree(coef[1:], run.peer(f"scikit-learn, {solver}", make, floor=1), 1e-6)


@job("glm-first-call")
def first_call(run):
    rng, (X,), (eta,) = design(1)
    y, counts = binary(rng, eta), rng.poisson(np.exp(1 + eta / 2) * rng.gamma(2, 1 / 2, 100))
    calls = {
        "glm, logit": lambda: jaxreg.glm(X, y, "binomial"),
        "glm, Firth": lambda: jaxreg.glm(X, y, "binomial", firth=True),
        "glm, negative binomial": lambda: jaxreg.glm(X, counts, "negative_binomial"),
        "robust_glm": lambda: jaxreg.robust_glm(X, counts, "poisson"),
    }
    for name, call in calls.items():
        jax.clear_caches()
        first = timed(call)[1]
        later, cores = np.median([timed(call)[1:] for _ in range(5)], axis=0).tolist()
        run.record(name, later, cores, compiling=first - later)
