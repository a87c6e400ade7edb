"""Count what an accelerator would do in turn: ``python -m benchmarks.depth [method ...]``.

The host launches every step of a loop, and waits for the device at each branch and at each test
of an open loop. The counts are those of a real run, on a CPU, of the code that a GPU is given.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

import jaxreg
from jaxreg._runtime.jaxprs import walk
from tests.accelerator import as_accelerator

STEP, BRANCH = np.eye(2, dtype=int)
KEY = np.zeros(2, np.uint32)
GCV = jaxreg.SmoothingSpline("gcv")
METHODS = {
    "ols": (lambda X, y: jaxreg.ols(X, y).pvalues, None),
    "influence": (lambda X, y: jaxreg.influence(jaxreg.ols(X, y)), None),
    "ridge by GCV": (lambda X, y: jaxreg.ridge(X, y, "gcv"), None),
    "lasso": (lambda X, y: jaxreg.lasso(X, y, 0.1), None),
    "lasso_path": (jaxreg.lasso_path, None),
    "huber": (jaxreg.huber, 50),
    "lts": (lambda X, y: jaxreg.lts(X, y, key=KEY), 300),
    "lms": (lambda X, y: jaxreg.lms(X, y, key=KEY), None),
    "s_estimate": (lambda X, y: jaxreg.s_estimate(X, y, key=KEY), None),
    "mm_estimate": (lambda X, y: jaxreg.mm_estimate(X, y, key=KEY), 122),
    "gm_estimate": (lambda X, y: jaxreg.gm_estimate(X, y, key=KEY), None),
    "mcd": (lambda X, y: jaxreg.mcd(X, key=KEY), 212),
    "mve": (lambda X, y: jaxreg.mve(X, key=KEY), None),
    "durbin_watson": (lambda X, y: jaxreg.checks.durbin_watson(jaxreg.ols(X, y)), 200),
    "spline by GCV": (lambda X, y: jaxreg.smooth(X[:, 0], y, GCV), 300),
    "local linear": (lambda X, y: jaxreg.smooth(X[:, 0], y, jaxreg.LocalPolynomial(0.5)), None),
    "partial_linear": (lambda X, y: jaxreg.partial_linear(X[:, 1:], X[:, 0], y, GCV), 1000),
    "additive": (lambda X, y: jaxreg.additive(X[:, :3], y, GCV), 12_300),
    "hadi_simonoff": (jaxreg.hadi_simonoff, 3000),
    "forward_search": (lambda X, y: jaxreg.forward_search(X, y, key=KEY), 4585),
    "sensitivity": (lambda X, y: jaxreg.sensitivity(jaxreg.ols(X, y), 1).coef, None),
    "sur": (lambda X, y: jaxreg.sur([X[:, :2], X[:, 2:4]], jnp.stack([y, X[:, 4]], 1)), None),
}
"""Each method, and the most steps and branches that it may take."""


def data(count=16, n=1000, k=5):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(count, n, k))
    return X, X.sum(axis=2) + np.sin(2 * X[:, :, 0]) + rng.standard_t(4, size=(count, n))


def depth(fn, *batch):
    """Return the loop steps and the branches of ``vmap(fn)`` as traced for an accelerator."""
    with as_accelerator():
        closed = jax.make_jaxpr(jax.vmap(fn))(*batch)
        counts = jax.jit(lambda *batch: _run(closed, batch)[1])(*batch)
    return tuple(map(int, counts))


def _run(closed, arguments):
    """Evaluate a closed jaxpr; also return its steps and branches."""
    jaxpr, counts = getattr(closed, "jaxpr", closed), jnp.zeros(2, int)
    values = [*getattr(closed, "consts", ()), *arguments]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], values, strict=True))

    def read(atoms):
        return [atom.val if isinstance(atom, core.Literal) else known[atom] for atom in atoms]

    for eqn in jaxpr.eqns:
        inner = [e for part in core.jaxprs_in_params(eqn.params) for e in walk(part)]
        if any(e.primitive.name in _LOOPS for e in [eqn, *inner]):
            results, more = _RULES.get(eqn.primitive.name, _call)(eqn, read(eqn.invars))
            counts += more
        else:
            results = eqn.primitive.bind(
                *read(eqn.invars), **eqn.primitive.get_bind_params(eqn.params)
            )
            results = results if eqn.primitive.multiple_results else [results]
        known.update(zip(eqn.outvars, results, strict=True))
    return read(jaxpr.outvars), counts


def _while(eqn, arguments):
    test, body, first = (eqn.params[name] for name in ("cond_jaxpr", "body_jaxpr", "cond_nconsts"))
    second = first + eqn.params["body_nconsts"]

    def step(carry):
        state, counts = carry
        going = _run(test, [*arguments[:first], *state])[0][0]
        new, more = _run(body, [*arguments[first:second], *state])
        # Under vmap, each problem of the leading axes stops by itself.
        pairs = zip(map(jnp.transpose, new), map(jnp.transpose, state), strict=True)
        return [jnp.where(going.T, *pair).T for pair in pairs], counts + more + STEP

    return lax.while_loop(
        lambda carry: jnp.any(_run(test, [*arguments[:first], *carry[0]])[0][0]),
        step,
        (list(map(jnp.asarray, arguments[second:])), 0 * STEP),
    )


def _scan(eqn, arguments):
    body = eqn.params["jaxpr"]
    # What is scanned over, or stacked, has one axis more outside the body than inside.
    whole, carried = (
        sum(a.aval.ndim == b.ndim for a, b in zip(outer, inner, strict=True))
        for outer, inner in ((eqn.invars, body.in_avals), (eqn.outvars, body.out_avals))
    )

    def step(state, rows):
        results, counts = _run(body, [*arguments[: whole - carried], *state, *rows])
        return results[:carried], (results[carried:], counts + STEP)

    order = {name: eqn.params[name] for name in ("length", "reverse")}
    start, rows = arguments[whole - carried : whole], arguments[whole:]
    state, (stacked, counts) = lax.scan(step, start, rows, **order)
    return [*state, *stacked], counts.sum(axis=0)


def _cond(eqn, arguments):
    if eqn.params.get("branches_platforms") is not None:
        # This choice is made when the program is lowered, and the last branch is the default.
        return _run(eqn.params["branches"][-1], arguments[1:])
    branches = [lambda part=part: _run(part, arguments[1:]) for part in eqn.params["branches"]]
    results, counts = lax.switch(arguments[0], branches)
    return results, counts + BRANCH


def _call(eqn, arguments):
    (closed,) = (eqn.params[name] for name in ("jaxpr", "call_jaxpr", "call") if name in eqn.params)
    return _run(closed, arguments)


def _linear_solve(eqn, arguments):
    matvec, vecmat, solve, transposed = eqn.params["const_lengths"]
    rest = arguments[matvec + vecmat :]
    return _run(eqn.params["jaxprs"].solve, rest[:solve] + rest[solve + transposed :])


_LOOPS = {"while": _while, "scan": _scan, "cond": _cond}
_RULES = _LOOPS | {"custom_linear_solve": _linear_solve}


def main(names):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)
    rows = []
    for name in names or METHODS:
        fn, most = METHODS[name]
        steps, branches = depth(fn, *data())
        rows.append([name, f"{steps:,}", f"{branches:,}"])
        print(*rows[-1], f"MISSED {most:,}" if most and steps + branches > most else "", flush=True)
    if not names:
        from benchmarks.publish import fill, markdown  # Only this needs Matplotlib.

        fill("accelerators.md", {"depth": markdown(["method", "loop steps", "branches"], rows)})


if __name__ == "__main__":
    main(sys.argv[1:])
