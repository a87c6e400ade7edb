"""What a fit says about its rows."""

from jaxreg.diagnostics._calibrate import Calibration, calibrate
from jaxreg.diagnostics._influence import Influence, influence
from jaxreg.diagnostics._m_fits import MInfluence
from jaxreg.diagnostics._ols import OLSInfluence
from jaxreg.diagnostics._outlier_map import OutlierMap, outlier_map
from jaxreg.diagnostics._partial_linear import PartialLinearInfluence
from jaxreg.diagnostics._ridge import RidgeInfluence
from jaxreg.diagnostics._smooth import SmoothInfluence
from jaxreg.diagnostics.multirow import (
    ForwardEnvelopes,
    ForwardSearch,
    GroupInfluence,
    HadiSimonoffFit,
    InfluentialGroups,
    forward_envelopes,
    forward_search,
    group_influence,
    hadi_simonoff,
    influential_groups,
)

__all__ = [
    "Calibration",
    "ForwardEnvelopes",
    "ForwardSearch",
    "GroupInfluence",
    "HadiSimonoffFit",
    "Influence",
    "InfluentialGroups",
    "MInfluence",
    "OLSInfluence",
    "OutlierMap",
    "PartialLinearInfluence",
    "RidgeInfluence",
    "SmoothInfluence",
    "calibrate",
    "forward_envelopes",
    "forward_search",
    "group_influence",
    "hadi_simonoff",
    "influence",
    "influential_groups",
    "outlier_map",
]
