"""Tune a LASSO's penalty and its row weights by gradient descent on a validation loss.

A fifth of the training rows come from a faulty instrument, and nobody knows which. A small
trusted set is the validation data. The gradient of its loss passes through the solver, so optax
learns both how much to penalise and which rows to distrust. A third set, which the tuning never
sees, gives the errors that are reported.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxreg


def make_data(rows, columns):
    """Return the training, validation and test sets, and a mask of the faulty training rows."""
    rng = np.random.default_rng(0)
    slopes = np.where(np.arange(columns) < 4, 1.5, 0)

    def draw(n):
        X = rng.normal(size=(n, columns)) + 0.5 * rng.normal(size=(n, 1))
        return X, 1 + X @ slopes + 0.5 * rng.normal(size=n)

    (X, y), faulty = draw(rows), np.arange(rows) < rows // 5
    return (X, np.where(faulty, 6 - y, y)), draw(rows // 2), draw(2000), faulty


def fit(params, train):
    weights = jax.nn.sigmoid(params["trust"])
    return jaxreg.lasso(*train, jnp.exp(params["log_penalty"]), weights=weights)


def error(params, train, held_out):
    X, y = held_out
    return jnp.mean((y - fit(params, train).predict(X)) ** 2)


@jax.jit
def tune(params, train, validation, rates):
    """Run Adam, one step for each row of ``rates``: those of the penalty and of the weights."""
    optimizer = optax.scale_by_adam()

    def step(carry, rate):
        params, state = carry
        loss, gradient = jax.value_and_grad(error)(params, train, validation)
        direction, state = optimizer.update(gradient, state)
        updates = {
            "log_penalty": -rate[0] * direction["log_penalty"],
            "trust": -rate[1] * direction["trust"],
        }
        return (optax.apply_updates(params, updates), state), loss

    (params, _), losses = jax.lax.scan(step, (params, optimizer.init(params)), rates)
    return params, losses


def draw_figure(path, curves, weights, faulty):
    import matplotlib.pyplot as plt

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
    for name, losses in curves.items():
        left.semilogy(losses, label=name)
    left.set(xlabel="step", ylabel="validation error")
    left.legend()
    for name, rows in (("sound", ~faulty), ("faulty", faulty)):
        right.plot(np.flatnonzero(rows), weights[rows], "o", markersize=4, label=name)
    right.set(xlabel="training row", ylabel="learned weight")
    right.legend()
    figure.savefig(path, dpi=150)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use tiny sizes")
    parser.add_argument("--figure", metavar="PATH", help="save a figure here")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    rows, columns, steps = (60, 8, 60) if options.quick else (200, 30, 150)
    train, validation, test, faulty = make_data(rows, columns)

    start = {"log_penalty": jnp.log(0.1), "trust": jnp.zeros(rows)}
    results, curves = {"untuned": start}, {}
    for name, rates in (("penalty", [0.05, 0.0]), ("penalty and weights", [0.05, 0.2])):
        results[name], curves[name] = tune(start, train, validation, np.tile(rates, (steps, 1)))

    print(f"{'tuned':<22}{'penalty':>9}{'slopes':>8}{'test error':>12}")
    for name, params in results.items():
        model, score = fit(params, train), error(params, train, test)
        print(f"{name:<22}{model.penalty:>9.3f}{model.nonzero:>8}{score:>12.3f}")
    print("The noise alone gives a test error of 0.25.")
    weights = np.asarray(model.weights)
    print(f"Mean weight: {weights[~faulty].mean():.2f} sound, {weights[faulty].mean():.2f} faulty.")
    if options.figure:
        draw_figure(options.figure, curves, weights, faulty)


if __name__ == "__main__":
    main()
