"""A warning for weights that were passed as precisions, but only say how much rows count."""

import numpy as np

from jaxreg._base import FitWarning, Vector, is_eager
from jaxreg._base.status import warn
from jaxreg.losses import Absolute, Lp
from jaxreg.robust.m._problem import Settings

_SHRINKAGE = 3
"""A scale has collapsed if it is this many times too small."""
_FEWEST_ROWS = 8
"""Among fewer rows, outliers alone could make the median residual so large."""


def warn_if_collapsed(name: str, residuals: Vector, weights: Vector, settings: Settings) -> None:
    """Warn in an eager call if rows of small weight have set a scale that the others do not have.

    True precisions, however unequal, give ``sqrt(w) * r`` one spread in light and in heavy rows.
    """
    if not is_eager() or settings.weighting != "precision" or settings.rule == "fixed":
        return
    if isinstance(settings.loss, Absolute | Lp):
        # Their minimum does not depend on the scale.
        return
    w = np.asarray(weights, float)
    w, r = w[w > 0], np.abs(np.asarray(residuals, float))[w > 0]
    heavy, sizes = w >= w.mean(), np.sqrt(w) * r
    if heavy.sum() < _FEWEST_ROWS:
        return
    scale, own = np.median(sizes), np.quantile(sizes[heavy], 0.5, method="lower")
    # The weights are to blame only if raising the small ones would restore the scale.
    raised = np.median(np.sqrt(np.maximum(w, w.mean())) * r)
    if min(own, raised) > _SHRINKAGE * scale > 0:
        warn(
            f"{name}: small weights have collapsed the scale to {scale / own:.2g} of that of the "
            "rows with large weights, so most of those count as outliers. Weights are precisions "
            'by default; if they say how much each row counts, pass weighting="loss".',
            FitWarning,
        )
