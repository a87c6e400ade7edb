import jax
import numpy as np
import pytest
from statsmodels.robust import norms

import jaxreg
from jaxreg import losses

U = np.r_[np.linspace(-9.3, 9.1, 39), 0.0]


@jax.jit
def parts(loss):
    return loss.rho(U), loss.psi(U), loss.dpsi(U), loss.weight(U)


@pytest.mark.parametrize(
    "loss, norm",
    [
        (losses.Squared(), norms.LeastSquares()),
        (losses.Huber(1.1), norms.HuberT(1.1)),
        (losses.Andrews(1.2), norms.AndrewWave(1.2)),
        (losses.Bisquare(4.0), norms.TukeyBiweight(4.0)),
        (losses.Hampel(1.5, 3.5, 8.0), norms.Hampel(1.5, 3.5, 8.0)),
    ],
)
def test_losses_match_statsmodels(loss, norm):
    expected = norm.rho(U) - norm.rho(0 * U), norm.psi(U), norm.psi_deriv(U), norm.weights(U)
    np.testing.assert_allclose(parts(loss), expected, atol=1e-13)


@pytest.mark.parametrize(
    "loss, rho, weight_at_zero",
    [
        (losses.Absolute(), np.abs, np.inf),
        (losses.L1L2(), lambda u: 2 * (np.sqrt(1 + u * u / 2) - 1), 1),
        (losses.Lp(1.3), lambda u: np.abs(u) ** 1.3 / 1.3, np.inf),
        (losses.Lp(2.0), lambda u: u * u / 2, 1),
        (losses.Lp(3.0), lambda u: np.abs(u) ** 3 / 3, 0),
    ],
)
def test_other_losses_match_their_formulas(loss, rho, weight_at_zero):
    found, u, h = np.array(parts(loss)), U[:-1], 1e-4
    slope, bend = (rho(u + h) - rho(u - h)) / (2 * h), (rho(u + h) - 2 * rho(u) + rho(u - h)) / h**2
    np.testing.assert_allclose(found[:, :-1], [rho(u), slope, bend, slope / u], atol=1e-4)
    assert list(found[[0, 1, 3], -1]) == [0, 0, weight_at_zero]


@pytest.mark.parametrize(
    "loss, message",
    [
        (losses.Huber(0.0), "Huber.k must be finite and above 0"),
        (losses.Lp(1.0), "Lp.p must be finite and above 1"),
        (losses.Hampel(2.0, 4.0, 4.0), "Hampel.c - Hampel.b"),
        (losses.Huber, "loss must be an instance"),
        ("cauchy", "'bisquare'"),
    ],
)
def test_bad_losses_are_named(loss, message):
    with pytest.raises(ValueError, match=message):
        jaxreg.m_estimate(U, U, loss)


def test_losses_of_different_kinds_never_share_a_structure():
    """If they did, jit could answer for one with the code that it compiled for another."""
    structure = jax.tree.structure
    assert structure(losses.Absolute()) != structure(losses.Squared())
    assert structure(losses.Huber(1.0)) != structure(losses.Bisquare(1.0))
    assert structure(losses.Huber(1.0)) == structure(losses.Huber(2.0))
