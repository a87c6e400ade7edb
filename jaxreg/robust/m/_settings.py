"""The checks on the options that M-estimates and mean-shift fits share."""

from typing import Any

from jaxreg import losses
from jaxreg._base import Data
from jaxreg._inputs import as_choice, as_limits, as_setting
from jaxreg.robust._loss import as_loss
from jaxreg.robust.m._problem import Settings
from jaxreg.solvers.internal import is_optimizer

_NAMES = {"max_l1": "max_l1_norm", "max_l2": "max_l2_norm"}


def as_settings(
    dtype: Any,
    loss: Any,
    *,
    scale: Data,
    intercept: bool,
    max_iter: Data | None,
    tol: Data | None,
    solver: Any = "auto",
    weighting: str = "precision",
    penalize_intercept: bool = False,
    **terms: Data | None,
) -> Settings:
    """Check the options; ``terms`` are ``l1``, ``l2``, ``max_l1`` and ``max_l2``."""
    loss = as_loss(loss, dtype)
    checked: dict[str, Any] = {
        name: as_setting(_NAMES[name], value, dtype, above=0)
        if name in _NAMES
        else as_setting(name, value, dtype, at_least=0)
        for name, value in terms.items()
        if value is not None
    }
    if not is_optimizer(solver):
        as_choice("solver", solver, ("auto", "irls", "proximal", "lbfgs"))
    by_optax = solver == "lbfgs" or is_optimizer(solver)
    if by_optax and "l1" in checked:
        raise ValueError('An optax solver cannot reach the zeros of l1; use solver="auto".')
    if isinstance(loss, losses.Absolute) and solver != "auto":
        raise ValueError('The absolute loss has no slope at 0; it needs solver="auto".')
    if isinstance(loss, losses.Absolute) and checked.keys() & _NAMES.keys():
        raise ValueError("The absolute loss takes penalties but no bounds; use l1 or l2.")
    if isinstance(scale, str):
        if scale != "mad":
            raise ValueError(f'scale must be "mad" or a positive number; got {scale!r}.')
    else:
        checked |= {"scale": as_setting("scale", scale, dtype, above=0), "rule": "fixed"}
    if max_iter is None:
        max_iter = 10_000 if by_optax or solver == "proximal" else 500
    max_iter, tol = as_limits(max_iter, tol, dtype, 0.5 if by_optax else 0.75)
    return Settings(
        loss=loss,
        max_iter=max_iter,
        tol=tol,
        intercept=bool(intercept),
        penalize_intercept=bool(penalize_intercept and intercept),
        weighting=as_choice("weighting", weighting, ("precision", "loss")),
        solver=solver,
        **checked,
    )
