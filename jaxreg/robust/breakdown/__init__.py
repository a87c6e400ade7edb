"""High-breakdown estimators."""

from jaxreg.robust.breakdown._gm import GMFit, gm_estimate
from jaxreg.robust.breakdown._lms import lms
from jaxreg.robust.breakdown._lts import lts
from jaxreg.robust.breakdown._mcd import mcd
from jaxreg.robust.breakdown._mm import MMFit, mm_estimate
from jaxreg.robust.breakdown._mve import mve
from jaxreg.robust.breakdown._s import SFit, s_estimate
from jaxreg.robust.breakdown._scatter import CovarianceFit
from jaxreg.robust.breakdown._tau import TauFit, tau_estimate
from jaxreg.robust.breakdown._trimmed import TrimmedFit

__all__ = [
    "CovarianceFit",
    "GMFit",
    "MMFit",
    "SFit",
    "TauFit",
    "TrimmedFit",
    "gm_estimate",
    "lms",
    "lts",
    "mcd",
    "mm_estimate",
    "mve",
    "s_estimate",
    "tau_estimate",
]
