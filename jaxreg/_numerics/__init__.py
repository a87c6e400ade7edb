"""Arithmetic that knows no model: sums, loops, masks, order statistics and distributions."""

from jaxreg._numerics.masking import by_row, divide, draw_by_row, nan_unless, safe_sqrt
from jaxreg._numerics.order import MAD_TO_SD, mad, median, order_statistic
from jaxreg._numerics.student import t_interval, t_pvalues, t_ratios
from jaxreg._numerics.ties import coarse, first_least, tie_margin

__all__ = [
    "MAD_TO_SD",
    "by_row",
    "coarse",
    "divide",
    "draw_by_row",
    "first_least",
    "mad",
    "median",
    "nan_unless",
    "order_statistic",
    "safe_sqrt",
    "t_interval",
    "t_pvalues",
    "t_ratios",
    "tie_margin",
]
