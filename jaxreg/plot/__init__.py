"""Figures of fits and their diagnostics; needs the ``plot`` extra.

Each function draws on ``ax``, or on a new figure, and returns what it drew on. None changes
matplotlib's settings or shows the figure. Rows of zero weight are not drawn.
"""
# ruff: noqa: E402

from jaxreg.report.internal import require as _require

_require("matplotlib", "plot")

from jaxreg.plot._curves import criterion, smoother
from jaxreg.plot._distribution import dot_plot, half_normal, histogram, normal
from jaxreg.plot._effects import effect, quantile_coefficients
from jaxreg.plot._forward import forward_search, stalactite
from jaxreg.plot._generalized import quantile_residuals
from jaxreg.plot._influence import index, leverage
from jaxreg.plot._multivariate import outlier_map, scatter_matrix, tolerance_ellipses
from jaxreg.plot._overview import overview
from jaxreg.plot._paths import box_cox, coefficient_path, l_curve
from jaxreg.plot._residuals import added_variable, component_residual, residuals
from jaxreg.plot._sensitivity import sensitivity
from jaxreg.plot._studies import nested_loop, performance, zip_plot

__all__ = [
    "added_variable",
    "box_cox",
    "coefficient_path",
    "component_residual",
    "criterion",
    "dot_plot",
    "effect",
    "forward_search",
    "half_normal",
    "histogram",
    "index",
    "l_curve",
    "leverage",
    "nested_loop",
    "normal",
    "outlier_map",
    "overview",
    "performance",
    "quantile_coefficients",
    "quantile_residuals",
    "residuals",
    "scatter_matrix",
    "sensitivity",
    "smoother",
    "stalactite",
    "tolerance_ellipses",
    "zip_plot",
]
