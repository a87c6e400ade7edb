"""Measure one-step influence against true deletion: ``python -m benchmarks.one_step``."""

import jax
import numpy as np

import jaxreg
from benchmarks.publish import fill, markdown

N, DATA_SETS, KEY = 200, 5, jax.random.key(0)
GROUPS = np.eye(10)[np.arange(N) % 10]


def system(X, y):
    return jaxreg.sur([X[:, :2], X[:, 2]], np.column_stack([y, y - X[:, 0] + np.roll(y, 1)]))


FITS = {
    "lasso": lambda X, y: jaxreg.lasso(X, y, 0.1),
    "huber": jaxreg.huber,
    **{
        name: lambda X, y, name=name: getattr(jaxreg, name)(X, y, KEY)
        for name in ("mm_estimate", "gm_estimate", "s_estimate", "lts", "lms")
    },
    "hadi_simonoff": jaxreg.hadi_simonoff,
    "stepwise_mean_shift": jaxreg.stepwise_mean_shift,
    "sur": system,
    "mixed_model": lambda X, y: jaxreg.mixed_model(X, y + GROUPS @ np.sin(np.arange(10)), GROUPS),
    "additive": lambda X, y: jaxreg.additive(X, y, jaxreg.SmoothingSpline(3.0)),
}


def errors(make, seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(N, 3))
    fit = make(X, 1 + X.sum(axis=1) + rng.standard_t(4, N))
    exact, step = jaxreg.influence(fit, exact=True), fit.one_step()
    pairs = [
        (np.asarray(getattr(step, f)), np.asarray(getattr(exact, f))) for f in ("dfbeta", "dffit")
    ]
    return [np.linalg.norm(ours - true) / np.linalg.norm(true) for ours, true in pairs]


def main():
    jax.config.update("jax_enable_x64", True)
    rows = []
    for name, make in FITS.items():
        typical = np.median([errors(make, seed) for seed in range(DATA_SETS)], axis=0)
        rows.append([f"`{name}`", *(f"{100 * error:.1f}" for error in typical)])
        print(*rows[-1], flush=True)
    fill("influence.md", {"one-step": markdown(["fit", "`dfbeta`", "`dffit`"], rows)})


if __name__ == "__main__":
    main()
