from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np

import jaxreg
from jaxreg import losses, solvers
from tests.contract.case import Case


def huber(X, y, w, t):
    fit = jaxreg.huber(X, y, k=1.345 * t, weights=w)
    more = {"measures": jaxreg.fit_measures(fit), "influence": jaxreg.influence(fit)}
    return SimpleNamespace(fit=fit, status=fit.status, **more)


def bounded_shift(X, y, w, t):
    loss = losses.Huber(1.5)
    return jaxreg.mean_shift(X, y, [0], loss=loss, l1=0.1 * t, max_l2_norm=1.8 * t, weights=w)


def reweight(r, loss):
    return loss.weight(r)


def smooth(coef, known):
    X, y, w, t = known
    return w @ losses.L1L2().rho((y - X @ coef) / t)


def shrink(coef, step, known):
    return jnp.sign(coef) * jnp.maximum(jnp.abs(coef) - step * known[3], 0)


def smooth_solvers(X, y, w, t):
    first = solvers.reweighted_least_squares(X, y, reweight, losses.Huber(t), weights=w)
    second = solvers.minimize(smooth, np.zeros(2, X.dtype), (X, y, w, t))
    third = solvers.proximal_gradient(smooth, shrink, np.zeros(2, X.dtype), (X, y, w, t))
    status = first.status | second.status | third.status
    return SimpleNamespace(first=first, second=second, third=third, status=status)


def bounded_residual(X, y, w, t):
    """Minimise the norm of the residuals, with the first coefficient at most t."""
    unit = np.eye(3, dtype=X.dtype)
    cone = jnp.pad(X, ((0, 0), (0, 1))), y, unit[2], 0.0
    return solvers.cone_program(unit[2], [cone], unit[:1], t[None])


CASES = [
    Case(
        "huber+influence+fit_measures",
        huber,
        "fit.coef fit.scale fit.stderr measures.mae measures.correlation measures.adj_r2",
        "fit.fitted influence.cook influence.dfbetas influence.rstudent",
    ),
    Case(
        "m_estimate",
        lambda X, y, w, t: jaxreg.m_estimate(X, y, losses.Bisquare(4.685 * t), weights=w),
        "coef scale stderr",
        "robust_weights",
    ),
    Case("mean_shift", bounded_shift, "coef shift scale l2", ordered=True),
    Case(
        "stepwise_mean_shift",
        lambda X, y, w, t: jaxreg.stepwise_mean_shift(X, y, level=0.9, max_steps=2, weights=w),
        "coef shift shift_stderr step_tvalues",
        "fitted outliers",
    ),
    Case(
        "reweighted_least_squares+minimize+proximal_gradient",
        smooth_solvers,
        "first.x second.x third.x",
        weights="none",
        float32=1e-3,
    ),
    Case("cone_program", bounded_residual, "x dual objective", weights="none", float32=1e-3),
    Case(
        "choose_huber",
        lambda X, y, w, t: jaxreg.choose_huber(X, y, jnp.stack([t, 2 * t]), weights=w),
        "coef variance k",
    ),
]
