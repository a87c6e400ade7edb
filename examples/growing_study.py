"""The size of robust t tests under unequal variances, after Long and Ervin (2000); then one more.

Their pattern: HC0 rejects far too often in small samples, HC1 and HC2 less so, and HC3 hardly.
"""

import sys
import tempfile

import jax

import jaxreg
from jaxreg import designs

jax.config.update("jax_enable_x64", True)
kinds = ["classical", "HC0", "HC1", "HC2", "HC3"]


def tests(key, n):
    design, noise = jax.random.split(key)
    X = designs.regressors(design, n, 4, 0.3, law="chisquare")
    y = X[:, 1:].sum(axis=1) + designs.spread(X[:, 0], 0.7, "exponential") * designs.errors(
        noise, n
    )
    return {kind: {"pvalue": jaxreg.ols(X, y, cov_type=kind).pvalues[1]} for kind in kinds}


replicates, sizes = (50, [25]) if "--quick" in sys.argv else (2000, [25, 50, 100, 250])
with tempfile.TemporaryDirectory() as folder:
    study = tests, jax.random.key(0), replicates, {"n": sizes}
    jaxreg.performance_grid(*study, truth=0.0, checkpoint=folder)
    kinds.append("HC4")  # A referee asks for it. Only it is computed, on the same data sets.
    print(
        jaxreg.report.table(jaxreg.performance_grid(*study, truth=0.0, checkpoint=folder), "size")
    )
