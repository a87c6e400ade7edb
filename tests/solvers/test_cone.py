import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog, root

from jaxreg import FitWarning, Status
from jaxreg.solvers import cone_program

TIGHT = {"solver": "CLARABEL", "tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12}
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:Solution may be inaccurate")]


def random_program(seed, n=5, sizes=(1, 9, 4), k=4):
    """Return a program whose primal and dual both have strictly feasible points."""
    rng = np.random.default_rng(seed)
    x, A, cones = rng.normal(size=n), rng.normal(size=(k, n)), []
    c = -rng.uniform(size=k) @ A
    for m in sizes:
        D, d, p, v = (rng.normal(size=shape) for shape in ((m, n), m, n, m))
        cones.append((D, d, p, p @ x - np.linalg.norm(D @ x - d) - rng.uniform()))
        c = c + v @ D + (np.linalg.norm(v) + rng.uniform()) * p
    return c, cones, A, A @ x + rng.uniform(size=k)


def clarabel(c, cones, A, b):
    x = cp.Variable(len(c))
    constraints = [A @ x <= b] + [cp.SOC(p @ x - q, D @ x - d) for D, d, p, q in cones]
    value = cp.Problem(cp.Minimize(c @ x), constraints).solve(**TIGHT)
    duals = [
        np.r_[np.ravel(t), np.ravel(v)] for t, v in (cone.dual_value for cone in constraints[1:])
    ]
    return x.value, value, [constraints[0].dual_value, *duals]


def refined(c, cones, A, b, x, duals):
    """Solve the optimality conditions from Clarabel's answer, whose x has only six digits."""
    ends = np.cumsum([len(v) for v in (x, *duals)])[:-1]

    def conditions(flat):
        x, dual, *others = np.split(flat, ends)
        slope, products = c + dual @ A, [dual * (b - A @ x)]
        for (D, d, p, q), z in zip(cones, others, strict=True):
            s = np.r_[p @ x - q, D @ x - d]
            slope = slope - z[0] * p - z[1:] @ D
            products.append(np.r_[s @ z, s[0] * z[1:] + z[0] * s[1:]])
        return np.concatenate([slope, *products])

    return np.split(root(conditions, np.concatenate([x, *duals]), tol=1e-13).x, ends)


def dual_sums(found, cones, A, b):
    """Return the two sides that the duals combine to, after checking that they are in the cones."""
    assert np.all(found.dual >= 0)
    c, value = -np.asarray(found.dual) @ A, -b @ found.dual
    for (D, d, p, q), z in zip(cones, map(np.asarray, found.cone_duals), strict=True):
        assert z[0] >= np.linalg.norm(z[1:])
        c, value = c + z[0] * p + z[1:] @ D, value + z[0] * q + z[1:] @ d
    return c, value


@pytest.mark.parametrize(
    "seed, shape", [*((seed, ()) for seed in range(8)), (0, (20, (2, 2, 24), 6))]
)
def test_solution_and_duals_match_clarabel(seed, shape):
    c, *constraints = random_program(seed, *shape)
    found, (x, value, duals) = cone_program(c, *constraints), clarabel(c, *constraints)
    expected = refined(c, *constraints, x, duals)
    assert_allclose(expected[0], x, atol=1e-5)
    for got, want in zip((found.x, found.dual, *found.cone_duals), expected, strict=True):
        assert_allclose(got, want, atol=1e-6)
    combined, bound = dual_sums(found, *constraints)
    assert_allclose(combined, c, atol=1e-7)
    assert_allclose([found.objective, found.dual_objective, bound], value, atol=1e-6)
    assert abs(found.gap) < 1e-6 and found.violation < 1e-7


def test_units_of_unknowns_constraints_and_costs_do_not_matter():
    c, cones, A, b = random_program(1)
    units, rows = np.array([1e8, 1, 1e-8, 1e3, 1]), np.array([1e-8, 1, 1e8, 1])
    scaled = [
        (f * D * units, f * d * 1e-8, f * p * units, f * q * 1e-8)
        for (D, d, p, q), f in zip(cones, (1e6, 1e-6, 1), strict=True)
    ]
    found = cone_program(1e8 * c * units, scaled, rows[:, None] * A * units, rows * b * 1e-8)
    assert_allclose(found.x * units * 1e8, cone_program(c, cones, A, b).x, atol=1e-6)


def test_a_very_loose_limit_costs_no_accuracy():
    c, cones, A, b = random_program(2)
    idle = np.argmin(cone_program(c, cones, A, b).dual)
    found = cone_program(c, cones, A, b + 1e9 * np.eye(4)[idle])
    assert_allclose(found.x, cone_program(c, cones, A, b).x, atol=1e-6)


def test_equality_as_two_inequalities():
    c, cones, A, b = random_program(3)
    A[1], b[1] = -A[0], -b[0]
    assert_allclose(cone_program(c, cones, A, b).objective, clarabel(c, cones, A, b)[1], atol=1e-6)


@pytest.mark.parametrize("margin", [1.0, 1e-4])
def test_infeasible_program_comes_with_its_proof(margin):
    c, cones, A, b = random_program(4)
    b[0] = (
        clarabel(A[1], [(D, d, 0 * p, -9.0) for D, d, p, _ in cones], 0 * A, 0 * b + 1)[1] - margin
    )
    cones, A[0] = [(D, d, 0 * p, -9.0) for D, d, p, _ in cones], A[1]
    with pytest.warns(FitWarning, match="INFEASIBLE: no solution"):
        found = cone_program(c, cones, A, b)
    assert found.infeasible and found.objective == np.inf and np.isnan(found.x).all()
    combined, bound = dual_sums(found, cones, A, b)
    assert_allclose([*combined, bound], [0, 0, 0, 0, 0, 1], atol=1e-6)


def test_linear_programs():
    A = np.array([[-1.0, 0, 0], [0, -1, 0], [0, 0, -1], [1, 2, 1], [3, 1, 1], [1, 2, 1]])
    b = np.array([0.0, 0, 0, 4, 6, 4])
    for c in ([-1.0, -1, 0], [1.0, 1, 1], [-1.0, -2, -1], [0.0, 0, 0]):
        found = cone_program(np.array(c), A=A, b=b)
        assert_allclose(found.objective, linprog(c, A, b).fun, atol=1e-8)
        assert found.violation < 1e-8
    for matrix in (A * [1, 1, 0], -np.abs(A)):
        with pytest.warns(FitWarning, match="no lower bound"):
            found = cone_program(-np.ones(3), A=matrix, b=b + 1)
        assert found.unbounded and not found.infeasible and found.objective == -np.inf
    with pytest.warns(FitWarning, match="RANK_DEFICIENT"):
        assert_allclose(
            cone_program(np.array([-1.0, -1, 0]), A=A * [1, 1, 0], b=b).x, [1.6, 1.2, 0]
        )
    with pytest.warns(FitWarning, match="after 2 steps"):
        assert cone_program(-np.ones(3), A=A, b=b, max_iter=2).status == Status.NOT_CONVERGED


def test_bad_input_is_named():
    c, cones, A, b = random_program(0)
    for arguments, message in [
        ((c,), "no constraints"),
        ((c, cones[0]), "list of tuples"),
        ((c, cones, A), "go together"),
        ((c, cones, A, b[1:]), r"b must have shape \(4,\)"),
        ((c[1:], cones), r"D of cone 0 must have shape \(1, 4\)"),
        ((c, cones, A, b + np.inf), "b holds NaN or inf"),
        ((np.ones(2001), cones), "1 to 2000"),
    ]:
        with pytest.raises(ValueError, match=message):
            cone_program(*arguments)


@pytest.mark.parametrize("shape", [{"n": 4, "sizes": (30, 3)}, {"n": 34, "sizes": (40,)}], ids=str)
def test_a_wide_batch_meets_the_optimality_conditions(shape):
    # Eight problems fill the vector lanes; long cones are shortened, and many unknowns are not.
    programs = [random_program(seed, **shape) for seed in range(8)]
    found = jax.jit(jax.vmap(cone_program))(*jax.tree.map(lambda *a: np.stack(a), *programs))
    assert not found.status.any()
    for i, (c, cones, A, b) in enumerate(programs):
        x, dual = np.asarray(found.x[i]), np.asarray(found.dual[i])
        slope, gap = c + dual @ A, dual @ (b - A @ x)
        assert dual.min() >= 0 and (A @ x - b).max() < 1e-8
        for (D, d, p, q), duals in zip(cones, found.cone_duals, strict=True):
            s, z = np.r_[p @ x - q, D @ x - d], np.asarray(duals[i])
            assert all(np.linalg.norm(v[1:]) - v[0] < 1e-7 for v in (s, z))
            slope, gap = slope - z[0] * p - z[1:] @ D, gap + s @ z
        assert np.abs(slope).max() < 1e-8 * np.abs(c).max() and abs(gap) < 1e-8 * abs(c @ x)
