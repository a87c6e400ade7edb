"""Least squares on the rent data without each set of flats that some method suspects.

The sets are those of B. Aşıkgil, MSc thesis, Mimar Sinan University, 2006. Flats count from 1.
"""

import jax
import numpy as np

import jaxreg

jax.config.update("jax_enable_x64", True)

PUBLISHED = {
    (21,): (0.870, 0.124),
    (35,): (0.877, 0.115),
    (21, 35): (0.890, 0.106),
    (17, 18, 21, 35, 39): (0.916, 0.094),
    (8, 17, 18, 21, 35, 39, 46): (0.929, 0.088),
    (8, 21, 29, 35, 39): (0.892, 0.099),
    (8, 15, 18, 21, 29, 35, 39): (0.920, 0.088),
    (8, 15, 18, 21, 35, 39): (0.930, 0.087),
    (21, 35, 39): (0.896, 0.103),
    (8, 18, 21, 35, 39): (0.919, 0.093),
}
fit = jaxreg.ols(*jaxreg.datasets.rent())
print("   R2 (thesis)      s (thesis)  FVARATIO  without")
for flats, (r2, scale) in PUBLISHED.items():
    group = np.isin(np.arange(1, 57), flats)
    refit, ratio = fit.refit(weights=~group), jaxreg.group_influence(fit, group).fvaratio
    print(f"{refit.r2:.3f}  ({r2:.3f})  {refit.scale:.3f}  ({scale:.3f})  {ratio:8.3f} ", *flats)
