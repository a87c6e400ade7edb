"""References that form the whole covariance, and share no step with the library."""

import json
import pathlib

import mpmath
import numpy as np
import scipy.linalg

STORED = json.loads((pathlib.Path(__file__).parents[1] / "reference/systems.json").read_text())


def assert_close(actual, expected, tolerance=1e-9):
    actual = np.concatenate(actual) if isinstance(actual, tuple) else np.asarray(actual)
    np.testing.assert_allclose(actual, expected, 0, tolerance * np.max(np.abs(expected)))


def design(X):
    return np.column_stack([np.ones(len(X)), X])


def stack(Xs, Y):
    return scipy.linalg.block_diag(*map(design, Xs)), Y.T.ravel()


def blue(X, y, omega, R=None, r=None):
    """Return the best linear unbiased estimate and its covariance, by Rao's bordered matrix."""
    if R is not None:
        X, y, omega = np.vstack([X, R]), np.append(y, r), np.pad(omega, (0, len(R)))
    n, p = X.shape
    inverse = np.linalg.pinv(np.block([[omega, X], [X.T, np.zeros((p, p))]]), 1e-12)
    return inverse[n:, :n] @ y, -inverse[n:, n:]


def precise(Xs, Y, sigma):
    """Solve the normal equations in 60 digits; return the coefficients and standard errors."""
    with mpmath.workdps(60):
        X, y = stack(Xs, Y)
        inverse = np.array(mpmath.inverse(mpmath.matrix(sigma)).tolist())
        left = np.tensordot(inverse, X.reshape(len(sigma), len(Y), -1), 1).reshape(X.shape).T
        cov = np.array(mpmath.inverse(mpmath.matrix((left @ X).tolist())).tolist())
        return (cov @ (left @ y)).astype(float), np.sqrt(np.diag(cov).astype(float))


def ols_residuals(Xs, Y):
    fits = [design(X) @ np.linalg.lstsq(design(X), y)[0] for X, y in zip(Xs, Y.T, strict=True)]
    return Y - np.column_stack(fits)


def var_covariance(ar, sigma, M):
    """Return the covariance of M stationary periods, one equation after another."""
    q, G, _ = ar.shape
    companion = np.vstack([np.hstack(ar), np.eye((q - 1) * G, q * G)])
    state = scipy.linalg.solve_discrete_lyapunov(companion, np.pad(sigma, (0, (q - 1) * G)))
    lagged = [(np.linalg.matrix_power(companion, h) @ state)[:G, :G] for h in range(M)]
    blocks = [[lagged[t - s] if t >= s else lagged[s - t].T for s in range(M)] for t in range(M)]
    return np.array(blocks).transpose(2, 0, 3, 1).reshape(G * M, G * M)


def simulate(seed=0, M=20):
    """Return three equations of 2, 2 and 1 regressors, and the covariance of their errors."""
    rng = np.random.default_rng(seed)
    Xs = [rng.normal(size=(M, k)) for k in (2, 2, 1)]
    C = np.array([[1, 0, 0], [1.2, 0.8, 0], [-0.3, 0.2, 0.4]])
    Y = np.column_stack([1 + X.sum(axis=1) for X in Xs]) + rng.normal(size=(M, 3)) @ C.T
    return Xs, Y, C @ C.T
