"""Regression methods as pure JAX functions.

Each method takes one data set and works under ``jit``, ``vmap`` and ``grad``; ``batch``,
``simulate`` and ``loo`` run it on many.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxreg import checks, datasets, linalg, losses, solvers
    from jaxreg._core import Fit, FitWarning, PrecisionWarning, Status
    from jaxreg.diagnostics import (
        Calibration,
        ForwardEnvelopes,
        ForwardSearch,
        GroupInfluence,
        HadiSimonoffFit,
        Influence,
        InfluentialGroups,
        MInfluence,
        OLSInfluence,
        OutlierMap,
        PartialLinearInfluence,
        RidgeInfluence,
        SmoothInfluence,
        calibrate,
        forward_envelopes,
        forward_search,
        group_influence,
        hadi_simonoff,
        influence,
        influential_groups,
        outlier_map,
    )
    from jaxreg.linear import OLSFit, ols
    from jaxreg.montecarlo import (
        CheckpointError,
        MonteCarloSummary,
        batch,
        bootstrap,
        kfold,
        load_checkpoint,
        loo,
        simulate,
        simulate_grid,
        summarize,
    )
    from jaxreg.penalized import (
        LassoFit,
        LassoHomotopy,
        LassoPath,
        RidgeFit,
        RidgePath,
        lasso,
        lasso_add_row,
        lasso_homotopy,
        lasso_path,
        ridge,
        ridge_path,
    )
    from jaxreg.robust import (
        CovarianceFit,
        FitMeasures,
        GMFit,
        MeanShiftFit,
        MFit,
        MMFit,
        SFit,
        StepwiseMeanShiftFit,
        TrimmedFit,
        fit_measures,
        gm_estimate,
        huber,
        lms,
        lts,
        m_estimate,
        mcd,
        mean_shift,
        mm_estimate,
        mve,
        s_estimate,
        stepwise_mean_shift,
    )
    from jaxreg.smoothing import (
        AdditiveFit,
        DensityFit,
        LocalPolynomial,
        MixedFit,
        PartialLinearFit,
        PenalizedSpline,
        Smoother,
        SmoothFit,
        SmoothingSpline,
        additive,
        kernel_density,
        mixed_model,
        partial_linear,
        smooth,
    )
    from jaxreg.systems import GLSFit, SURFit, SURFTest, SURTest, gls, sur

__all__ = [
    "AdditiveFit",
    "Calibration",
    "CheckpointError",
    "CovarianceFit",
    "DensityFit",
    "Fit",
    "FitMeasures",
    "FitWarning",
    "ForwardEnvelopes",
    "ForwardSearch",
    "GLSFit",
    "GMFit",
    "GroupInfluence",
    "HadiSimonoffFit",
    "Influence",
    "InfluentialGroups",
    "LassoFit",
    "LassoHomotopy",
    "LassoPath",
    "LocalPolynomial",
    "MFit",
    "MInfluence",
    "MMFit",
    "MeanShiftFit",
    "MixedFit",
    "MonteCarloSummary",
    "OLSFit",
    "OLSInfluence",
    "OutlierMap",
    "PartialLinearFit",
    "PartialLinearInfluence",
    "PenalizedSpline",
    "PrecisionWarning",
    "RidgeFit",
    "RidgeInfluence",
    "RidgePath",
    "SFit",
    "SURFTest",
    "SURFit",
    "SURTest",
    "SmoothFit",
    "SmoothInfluence",
    "Smoother",
    "SmoothingSpline",
    "Status",
    "StepwiseMeanShiftFit",
    "TrimmedFit",
    "additive",
    "batch",
    "bootstrap",
    "calibrate",
    "checks",
    "datasets",
    "fit_measures",
    "forward_envelopes",
    "forward_search",
    "gls",
    "gm_estimate",
    "group_influence",
    "hadi_simonoff",
    "huber",
    "influence",
    "influential_groups",
    "kernel_density",
    "kfold",
    "lasso",
    "lasso_add_row",
    "lasso_homotopy",
    "lasso_path",
    "linalg",
    "lms",
    "load_checkpoint",
    "loo",
    "losses",
    "lts",
    "m_estimate",
    "mcd",
    "mean_shift",
    "mixed_model",
    "mm_estimate",
    "mve",
    "ols",
    "outlier_map",
    "partial_linear",
    "ridge",
    "ridge_path",
    "s_estimate",
    "simulate",
    "simulate_grid",
    "smooth",
    "solvers",
    "stepwise_mean_shift",
    "summarize",
    "sur",
]

__version__ = "0.2.0"
_PACKAGES = (
    "_core checks datasets diagnostics formula linalg linear losses montecarlo penalized plot "
    "report robust smoothing solvers systems"
)
_HOMES = {
    "_core": "Fit FitWarning PrecisionWarning Status",
    "diagnostics": "Calibration ForwardEnvelopes ForwardSearch GroupInfluence HadiSimonoffFit "
    "Influence InfluentialGroups MInfluence OLSInfluence OutlierMap "
    "PartialLinearInfluence RidgeInfluence SmoothInfluence calibrate "
    "forward_envelopes forward_search group_influence hadi_simonoff influence "
    "influential_groups outlier_map",
    "linear": "OLSFit ols",
    "montecarlo": "CheckpointError MonteCarloSummary batch bootstrap kfold load_checkpoint loo "
    "simulate simulate_grid summarize",
    "penalized": "LassoFit LassoHomotopy LassoPath RidgeFit RidgePath lasso lasso_add_row "
    "lasso_homotopy lasso_path ridge ridge_path",
    "robust": "CovarianceFit FitMeasures GMFit MeanShiftFit MFit MMFit SFit "
    "StepwiseMeanShiftFit TrimmedFit fit_measures gm_estimate huber lms lts "
    "m_estimate mcd mean_shift mm_estimate mve s_estimate stepwise_mean_shift",
    "smoothing": "AdditiveFit DensityFit LocalPolynomial MixedFit PartialLinearFit PenalizedSpline "
    "Smoother SmoothFit SmoothingSpline additive kernel_density mixed_model "
    "partial_linear smooth",
    "systems": "GLSFit SURFit SURFTest SURTest gls sur",
}


def __getattr__(name: str) -> Any:
    # Each package loads on first use.
    if name in _PACKAGES.split():
        return importlib.import_module(f"jaxreg.{name}")
    for package, names in _HOMES.items():
        if name in names.split():
            globals()[name] = getattr(importlib.import_module(f"jaxreg.{package}"), name)
            return globals()[name]
    raise AttributeError(f"module 'jaxreg' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
