"""What a fit says about its rows."""

# It registers the influence of two-stage least squares.
from jaxreg.diagnostics import _instruments  # noqa: F401
from jaxreg.diagnostics._calibrate import Calibration, calibrate
from jaxreg.diagnostics._clusters import ClusterInfluence
from jaxreg.diagnostics._deletion import DeletionInfluence, MInfluence, ResidualInfluence
from jaxreg.diagnostics._glm import GLMInfluence
from jaxreg.diagnostics._influence import Influence, influence
from jaxreg.diagnostics._ols import OLSInfluence
from jaxreg.diagnostics._outlier_map import OutlierMap, classical_outlier_map, outlier_map
from jaxreg.diagnostics._partial_linear import PartialLinearInfluence
from jaxreg.diagnostics._power import shift_power
from jaxreg.diagnostics._ridge import RidgeInfluence
from jaxreg.diagnostics._smooth import SmoothInfluence
from jaxreg.diagnostics.multirow import (
    ForwardEnvelopes,
    ForwardSearch,
    ForwardVerdict,
    GroupInfluence,
    HadiSimonoffFit,
    InfluentialGroups,
    forward_envelopes,
    forward_search,
    forward_verdict,
    group_influence,
    hadi_simonoff,
    influential_groups,
)
from jaxreg.diagnostics.overturn import OverturnRate, Sensitivity, sensitivity

__all__ = [
    "Calibration",
    "ClusterInfluence",
    "DeletionInfluence",
    "ForwardEnvelopes",
    "ForwardSearch",
    "ForwardVerdict",
    "GLMInfluence",
    "GroupInfluence",
    "HadiSimonoffFit",
    "Influence",
    "InfluentialGroups",
    "MInfluence",
    "OLSInfluence",
    "OutlierMap",
    "OverturnRate",
    "PartialLinearInfluence",
    "ResidualInfluence",
    "RidgeInfluence",
    "Sensitivity",
    "SmoothInfluence",
    "calibrate",
    "classical_outlier_map",
    "forward_envelopes",
    "forward_search",
    "forward_verdict",
    "group_influence",
    "hadi_simonoff",
    "influence",
    "influential_groups",
    "outlier_map",
    "sensitivity",
    "shift_power",
]
