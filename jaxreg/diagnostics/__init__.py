"""What a fit says about its rows."""
# ruff: noqa: F401, I001

from jaxreg.diagnostics._calibrate import Calibration, calibrate
from jaxreg.diagnostics._influence import Influence, influence
from jaxreg.diagnostics._ols import OLSInfluence
from jaxreg.diagnostics._outlier_map import OutlierMap, outlier_map
from jaxreg.diagnostics.multirow import *  # noqa: F403
from jaxreg.diagnostics._m_fits import *  # noqa: F403
from jaxreg.diagnostics._ridge import *  # noqa: F403
from jaxreg.diagnostics._smoothers import *  # noqa: F403
