"""jaxreg's estimators in scikit-learn's pipelines and searches; needs the ``sklearn`` extra."""

from jaxreg.report.internal import require as _require

_require("sklearn", "sklearn")

from jaxreg.sklearn._regressor import Regressor  # noqa: E402

__all__ = ["Regressor"]
