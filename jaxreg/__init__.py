"""Regression methods as pure JAX functions.

Each method takes one data set and works under ``jit``, ``vmap`` and ``grad``; ``batch``,
``simulate`` and ``loo`` run it on many.
"""
# ruff: noqa: F401, F403

import functools
import importlib
from typing import TYPE_CHECKING, Any

from jaxreg._base import FitWarning, PrecisionWarning, Status
from jaxreg._base.result import present_with
from jaxreg._model import Fit, FTest

if TYPE_CHECKING:
    from jaxreg import checks, datasets, designs, extend, families, linalg, losses, solvers
    from jaxreg.diagnostics import *
    from jaxreg.generalized import *
    from jaxreg.inference import *
    from jaxreg.linear import *
    from jaxreg.montecarlo import *
    from jaxreg.penalized import *
    from jaxreg.robust import *
    from jaxreg.smoothing import *
    from jaxreg.systems import *

__version__ = "0.3.0"
_MODULES = "checks", "datasets", "designs", "extend", "families", "linalg", "losses", "solvers"
_OPTIONAL = "formula", "plot", "report", "sklearn"
_SHARED = "FTest", "Fit", "FitWarning", "PrecisionWarning", "Status"
_FAMILIES = {
    "montecarlo": """
        BootstrapInterval CheckpointError MonteCarloSummary Performance SampleSize batch bootstrap
        bootstrap_interval kfold load_checkpoint loo on_host performance performance_grid replay
        sample_size simulate simulate_grid summarize
    """,
    "linear": """
        AbsorbedFit AndersonRubinSet Anova FirstStage IVFit LeastSquaresFit LevelEffects MultiOLSFit
        OLSFit OveridentificationTest WildBootstrap anova iv ols wild_cluster_bootstrap
    """,
    "generalized": """
        AnalysisOfDeviance GLMFit GeneralizedFit ResidualEnvelope RobustGLMFit glm residual_envelope
        robust_glm
    """,
    "penalized": """
        LassoFit LassoHomotopy LassoPath MultiLassoFit MultiRidgeFit RidgeFit RidgePath lasso
        lasso_add_row lasso_homotopy lasso_path ridge ridge_path
    """,
    "robust": """
        CovarianceFit FitMeasures GMFit HuberChoice MFit MMFit MeanShiftFit QuantileFit SFit
        StepwiseMeanShiftFit TauFit TrimmedFit choose_huber fit_measures gm_estimate huber lms lts
        m_estimate mcd mean_shift mm_estimate mve quantile_regression s_estimate
        stepwise_mean_shift tau_estimate
    """,
    "smoothing": """
        AdditiveFit Density2DFit DensityFit LocalPolynomial MixedFit PartialLinearFit
        PenalizedSpline SmoothFit Smoother SmoothingSpline additive kernel_density kernel_density_2d
        mixed_model partial_linear smooth
    """,
    "systems": """
        AR1Fit GLSFit SURFTest SURFit SURTest ar1 gls sur
    """,
    "inference": """
        Estimates PermutationTest adjust_pvalues contrast delta_method jackknife_plus
        permutation_test
    """,
    "diagnostics": """
        Calibration ClusterInfluence DeletionInfluence ForwardEnvelopes ForwardSearch ForwardVerdict
        GLMInfluence GroupInfluence HadiSimonoffFit Influence InfluentialGroups MInfluence
        OLSInfluence OutlierMap OverturnRate PartialLinearInfluence ResidualInfluence RidgeInfluence
        Sensitivity SmoothInfluence calibrate classical_outlier_map forward_envelopes forward_search
        forward_verdict group_influence hadi_simonoff influence influential_groups outlier_map
        sensitivity shift_power
    """,
}
"""The packages whose public names are jaxreg's own; each loads when one of them is first used."""
_HOMES = {name: family for family, names in _FAMILIES.items() for name in names.split()}
__all__ = sorted([*_HOMES, *_MODULES, *_SHARED])


def _load(name: str) -> Any:
    return importlib.import_module(f"jaxreg.{name}")


present_with(functools.partial(_load, "report"))


def __getattr__(name: str) -> Any:
    if name in (*_MODULES, *_OPTIONAL, *_FAMILIES):
        return _load(name)
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxreg' has no attribute {name!r}")
    globals()[name] = getattr(_load(_HOMES[name]), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
