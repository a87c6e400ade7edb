"""One large problem at a time, as eager calls on NumPy arrays."""

import numpy as np

import jaxreg
from benchmarks.harness import job


def ten_signals(n, k):
    """Return standard normal data in which up to ten coefficients are 1."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, k))
    return X, X[:, :10].sum(axis=1) + rng.normal(size=n)


def with_ones(X):
    return np.column_stack([np.ones(len(X)), X])


def least_squares(run, n, k, goal):
    X, y = ten_signals(n, k)
    ours, design = run.ours(f"ols, {n:,} x {k}", lambda: jaxreg.ols(X, y).coef), with_ones(X)
    peer = run.peer(
        "NumPy lstsq", lambda: lambda: np.linalg.lstsq(design, y)[0], floor=1, goal=goal
    )
    run.agree(ours, peer, 1e-12)


@job("large-ols")
def ols(run):
    least_squares(run, 1_000_000, 10, 3)
    least_squares(run, 20_000, 500, 2)


@job("large-ridge")
def ridge(run):
    X, y = ten_signals(20_000, 500)
    ours = run.ours("ridge, 20,000 x 500", lambda: jaxreg.ridge(X, y, 1.0).coef)

    def make():
        from sklearn.linear_model import Ridge

        return lambda: Ridge(1.0).fit(X, y).coef_

    run.agree(ours[1:], run.peer("scikit-learn Ridge", make, floor=0.7, goal=1.2), 1e-10)


@job("large-lasso")
def lasso(run):
    X, y = ten_signals(200, 10_000)
    ours = run.ours("lasso, 200 x 10,000", lambda: jaxreg.lasso(X, y, 0.2).coef)

    def one():
        from sklearn.linear_model import Lasso

        return lambda: Lasso(0.2, tol=1e-8, max_iter=100_000).fit(X, y).coef_

    run.agree(ours[1:], run.peer("scikit-learn Lasso", one, floor=0.7, goal=1.5), 1e-6)

    X, y = ten_signals(200, 2000)
    path = run.ours("lasso_path, 200 x 2,000", lambda: jaxreg.lasso_path(X, y))
    run.note("the peer stops at a gap of 1e-6, and takes ten times as long for 1e-8")
    options = {"alphas": np.asarray(path.penalties), "tol": 1e-6, "max_iter": 100_000}

    def many():
        from sklearn.linear_model import lasso_path

        return lambda: lasso_path(X - X.mean(axis=0), y - y.mean(), **options)[1].T

    run.agree(path.coef[:, 1:], run.peer("scikit-learn lasso_path", many, floor=1, goal=3), 1e-2)


@job("large-pvalues")
def pvalues(run):
    rng = np.random.default_rng(0)
    X, Y = rng.normal(size=(500, 5)), rng.normal(size=(20_000, 500))
    many = jaxreg.batch(lambda X, y: jaxreg.ols(X, y).pvalues, in_axes=(None, 0))
    ours = run.ours("p-values, 500 x 5, shared design", lambda: many(X, Y), len(Y))

    def make():
        from scipy import stats

        def compute():
            q, r = np.linalg.qr(with_ones(X))
            z, inverse = Y @ q, np.linalg.inv(r)
            e = Y - z @ q.T
            variance = np.einsum("ij,ij->i", e, e)[:, None] / 494 * np.sum(inverse**2, axis=1)
            return 2 * stats.t.sf(np.abs(z @ inverse.T) / np.sqrt(variance), 494)

        return compute

    run.agree(ours, run.peer("NumPy and SciPy", make, len(Y), floor=1, goal=2), 1e-10)


@job("large-local")
def local(run):
    def fit(n, smoother):
        x = np.random.default_rng(0).uniform(0, 10, n)
        y = np.sin(x) + np.random.default_rng(1).normal(size=n)
        label = f"{smoother.kernel}, bandwidth {smoother.bandwidth}, n = {n:,}"
        label += f", {smoother.bins} bins" if smoother.bins else ""
        run.ours(f"local linear, {label}", lambda: jaxreg.smooth(x, y, smoother).fitted)
        return run.records[-1]["seconds"]

    compact = jaxreg.LocalPolynomial(0.5, kernel="epanechnikov")
    before = fit(2000, compact)
    for n in (20_000, 200_000):
        now = fit(n, compact)
        run.note(f"{now / before:.1f} times as long as a tenth of the rows")
        before = now
    fit(5000, jaxreg.LocalPolynomial("gcv", kernel="epanechnikov"))
    fit(5000, jaxreg.LocalPolynomial("gcv", bins=400))
