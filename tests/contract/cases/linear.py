import jax

import jaxreg
from tests.contract.case import Case

MEASURES = (
    "leverage mahalanobis leverage_f wssd standardized rstandard rstudent press_residual dfbeta "
    "dfbetas dftstat dffit dffits cook atkinson welsch covratio fvaratio andrews_pregibon "
    "tatlidil cook_weisberg hadi pena"
)

CASES = [
    Case(
        "ols",
        lambda X, y, w, t: jaxreg.ols(X, y, weights=w, cov_type="HC3"),
        "coef cov scale pvalues r2",
        "fitted",
    ),
    Case(
        "influence",
        lambda X, y, w, t: jaxreg.influence(jaxreg.ols(X, y, weights=w)),
        "press",
        MEASURES,
    ),
    Case(
        "calibrate",
        lambda X, y, w, t: jaxreg.calibrate(
            jaxreg.ols(X, y, weights=w), jax.random.key(0), replicates=39
        ),
        "cutoffs",
        "pvalues flags",
        ordered=True,
        float32=1e-3,
    ),
]
