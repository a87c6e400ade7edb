from types import SimpleNamespace

import jax

import jaxreg
from tests.contract.case import Case


def permutations(X, y, w, t):
    fit = jaxreg.ols(X, y, weights=w)
    test = jaxreg.permutation_test(fit, [1, 2], jax.random.key(0), replicates=8)
    adjusted = jaxreg.adjust_pvalues(fit.pvalues ** (t / 20), "bh")
    return SimpleNamespace(test=test, adjusted=adjusted, status=test.status)


def limits(X, y, w, t):
    new = t * jax.numpy.eye(2, dtype=X.dtype)
    return jaxreg.jackknife_plus(jaxreg.ols(X, y, weights=w), new, 0.8)


CASES = [
    Case(
        "permutation_test+adjust_pvalues",
        permutations,
        "test.pvalue test.permuted adjusted",
        ordered=True,
    ),
    Case("jackknife_plus", limits),
]
