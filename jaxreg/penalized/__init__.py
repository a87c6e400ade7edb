"""Ridge, the LASSO and the elastic net."""

from jaxreg.penalized._homotopy import LassoHomotopy, lasso_homotopy
from jaxreg.penalized._lasso import LassoFit, MultiLassoFit, lasso
from jaxreg.penalized._lasso_path import LassoPath, lasso_path
from jaxreg.penalized._lasso_update import lasso_add_row
from jaxreg.penalized._ridge import MultiRidgeFit, RidgeFit, ridge
from jaxreg.penalized._ridge_path import RidgePath, ridge_path

__all__ = [
    "LassoFit",
    "LassoHomotopy",
    "LassoPath",
    "MultiLassoFit",
    "MultiRidgeFit",
    "RidgeFit",
    "RidgePath",
    "lasso",
    "lasso_add_row",
    "lasso_homotopy",
    "lasso_path",
    "ridge",
    "ridge_path",
]
