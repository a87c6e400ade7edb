"""Group deletion and the searches through subsets."""

import itertools

import jax
import numpy as np

import jaxreg
from benchmarks.harness import job


@job("groups")
def groups(run):
    X, y = jaxreg.datasets.rent()
    X = X[:, :3]

    def search():
        return jaxreg.influential_groups(jaxreg.ols(X, y), 4).cook

    ours = run.ours("influential_groups, all 367,290 groups of 4 in 56 rows", search)

    def with_numpy():
        q = np.linalg.qr(np.column_stack([np.ones(56), X]))[0]
        e, rows = y - q @ (y @ q), np.array(list(itertools.combinations(range(56), 4)))

        def best():
            block = (q @ q.T)[rows[:, :, None], rows[:, None]]
            u = np.linalg.solve(np.eye(4) - block, e[rows][..., None])
            cook = np.sum(u * (block @ u), axis=(1, 2)) / (4 * (e @ e) / 52)
            return -np.sort(-cook)[:10]

        return best

    run.agree(ours, run.peer("batched NumPy", with_numpy), 1e-9)


@job("multirow-scaling")
def scaling(run):
    rng, key = np.random.default_rng(0), jax.random.key(0)
    for count, n, k in [(64, 100, 4), (2, 1000, 4), (2, 200, 49)]:
        X, y = rng.normal(size=(count, n, k)), rng.normal(size=(count, n))
        for name, fn in [
            ("forward_search", lambda X, y: jaxreg.forward_search(X, y, key=key).atkinson),
            ("hadi_simonoff", lambda X, y: jaxreg.hadi_simonoff(X, y).outliers),
            ("influential pairs", lambda X, y: jaxreg.influential_groups(jaxreg.ols(X, y), 2).rows),
        ]:
            many = jaxreg.batch(fn)
            run.ours(f"{name}, {n} x {k}", lambda many=many, X=X, y=y: many(X, y), count)
