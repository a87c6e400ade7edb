"""Ridge and the LASSO."""

import importlib

import jax
import numpy as np

import jaxreg
from benchmarks.harness import by_version, job

PENALTY = 0.1


def sparse_regressions(count, n, k, correlation=0.0):
    """Return data sets in which a quarter of the columns matter."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(count, n, k))
    if correlation:
        X = np.sqrt(1 - correlation) * X + np.sqrt(correlation) * rng.normal(size=(count, n, 1))
    slopes = np.where(np.arange(k) % 4 == 0, rng.normal(size=k), 0)
    return X, 1 + X @ slopes + rng.normal(size=(count, n))


def scikit_learn(data_sets, tol=1e-8, **options):
    return estimator_of("sklearn.linear_model", data_sets, tol, **options)


def estimator_of(module, data_sets, tol=1e-8, **options):
    def make():
        Lasso = importlib.import_module(module).Lasso
        limit = 100_000 if module.startswith("sklearn") else 100  # The others count working sets.

        def fit(X, y):
            model = Lasso(PENALTY, tol=tol, max_iter=limit, **options).fit(X, y)
            return np.append(model.intercept_, model.coef_)

        return lambda: np.array([fit(X, y) for X, y in data_sets])

    return make


def glmnet(run, X, y, count, **targets):
    code = (
        f"f <- glmnet(X, y, lambda = {PENALTY}, standardize = FALSE, thresh = 1e-15,\n"
        '            type.gaussian = "covariance")\n'
        "c(f$a0, as.vector(f$beta))"
    )
    return run.r("glmnet", code, {"X": X, "y": y}, count, packages=["glmnet"], **targets)


def batched(run, label, fn, X, y):
    many, (Xs, ys) = jaxreg.batch(fn), jax.device_put((X, y))
    return run.ours(label, lambda: many(Xs, ys), len(X), single=lambda: fn(X[0], y[0]))


def lasso_coef(X, y):
    return jaxreg.lasso(X, y, PENALTY).coef


@job("lasso")
def lasso(run):
    for correlation, targets in [(0.0, {"floor": by_version(45, 20)}), (0.5, {})]:
        X, y = sparse_regressions(2000, 100, 20, correlation)
        ours = batched(run, f"lasso, 100 x 20, correlation {correlation}", lasso_coef, X, y)
        peer = scikit_learn(list(zip(X[:300], y[:300], strict=True)))
        run.agree(ours, run.peer("scikit-learn Lasso", peer, 300, **targets), 1e-6)
        run.agree(ours, glmnet(run, X, y, 200, floor=20 if targets else None), 1e-6)
        for package in ("celer", "skglm"):
            peer = estimator_of(package, list(zip(X[:300], y[:300], strict=True)))
            run.agree(ours, run.peer(f"{package} Lasso", peer, 300), 1e-6)


@job("lasso-large")
def large(run):
    X, y = sparse_regressions(1, 10_000, 500, 0.5)
    data = jax.device_put((X[0], y[0]))
    ours = run.ours("lasso, 10,000 x 500, correlation 0.5", lambda: lasso_coef(*data))[None]
    peer = scikit_learn([(X[0], y[0])], 1e-10, precompute=True)
    run.agree(ours, run.peer("scikit-learn Lasso, precomputed Gram", peer), 1e-6)
    run.agree(ours, glmnet(run, X, y, 1), 1e-5)


@job("lasso-loo")
def leave_one_out(run):
    (X,), (y,) = sparse_regressions(1, 200, 20)

    def refit(X, y, weights):
        return jaxreg.lasso(X, y, PENALTY, weights=weights).coef

    ours = run.ours("leave-one-out lasso, 200 x 20", lambda: jaxreg.loo(refit, X, y))
    peer = scikit_learn([(np.delete(X, i, 0), np.delete(y, i)) for i in range(len(y))])
    run.agree(ours, run.peer("scikit-learn loop", peer), 1e-6)

    fit = run.ours('lasso(penalty="loo"), 200 x 20', lambda: jaxreg.lasso(X, y, "loo"))

    def make():
        from sklearn.linear_model import LassoCV
        from sklearn.model_selection import LeaveOneOut

        model = LassoCV(alphas=np.asarray(fit.penalties), cv=LeaveOneOut(), tol=1e-8)
        return lambda: model.fit(X, y).mse_path_.mean(1)

    run.agree(fit.cv_error, run.peer("scikit-learn LassoCV", make), 1e-6)


@job("ridge")
def ridge(run):
    X, y = sparse_regressions(2000, 100, 20, 0.5)
    ours = batched(run, "ridge, 100 x 20", lambda X, y: jaxreg.ridge(X, y, 1.0).coef, X, y)

    def make():
        from sklearn.linear_model import Ridge

        return lambda: np.array([Ridge(1.0).fit(X[i], y[i]).coef_ for i in range(300)])

    run.agree(ours[:, 1:], run.peer("scikit-learn Ridge", make, 300), 1e-9)


@job("penalized-scaling")
def scaling(run):
    for n, k in [(100, 20), (1000, 20), (100, 200), (100, 2000)]:
        X, y = sparse_regressions(2 if k > 200 else 32, n, k)
        for name, fn in [
            ("lasso", lasso_coef),
            ("ridge by GCV", lambda X, y: jaxreg.ridge(X, y, "gcv").coef),
        ]:
            many = jaxreg.batch(fn)
            run.ours(f"{name}, {n} x {k}", lambda many=many, X=X, y=y: many(X, y), len(X))
