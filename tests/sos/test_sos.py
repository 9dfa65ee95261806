"""Bounds, minimisers, programs and their derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import polynomials
import pytest
import scipy.linalg
import sympy

import fwjax
from fwjax import Status, sos

x, y = sos.variables(2)


def size(p):
    return abs(p.coefficients).max(initial=0)


def differences(f, a, h=1e-5):
    return np.stack([(f(a + h * e) - f(a - h * e)) / (2 * h) for e in np.eye(len(a))], -1)


def test_the_published_bounds_on_broyden_s_function():
    q = polynomials.broyden(10)
    whole, blocks = sos.minimize(q), sos.minimize(q, k=2, group=11)
    assert whole.bound == pytest.approx(0.90079, abs=1e-5) and whole.is_tight
    assert q(whole.minimizer) == pytest.approx(float(whole.bound), abs=1e-6)
    assert blocks.bound == pytest.approx(0.06106, abs=1e-5) and not blocks.is_tight
    squares = blocks.squares()
    assert size(sum(s**2 for s in squares) + blocks.bound - q) < 1e-6
    assert max(len(s.coefficients) for s in squares) == 22


def test_motzkin_s_polynomial():
    M = polynomials.motzkin(x, y)
    result = sos.minimize(M)
    assert (result.status, result.bound, result.is_tight) == (Status.PRIMAL_INFEASIBLE, -np.inf, False)
    assert repr(result.gram()[0]) == "(1, x1 x2, x1^2 x2, x1 x2^2)"
    program = sos.Program()
    number = program.require_sos(product := (x**2 + y**2 + 1) * M)
    result = program.minimize()
    assert result.status == Status.OPTIMAL
    assert size(sum(s**2 for s in result.squares(number)) - product) < 1e-7


@pytest.mark.parametrize("r", [3, 5, 8])
def test_a_relaxation_with_no_interior_even_beside_a_traced_coefficient(r):
    def bound(c):
        return sos.minimize(x + c, nonnegative=[x, x**2 - 1], order=r).bound

    (x,) = sos.variables(1)
    assert (jax.jit(bound) if r == 5 else bound)(0.25) == pytest.approx(0.25, abs=1e-7)


@pytest.mark.parametrize("is_x64", [True, False])
def test_the_nearest_point_of_a_circle_under_every_transform(is_x64):
    def nearest(a):
        result = sos.minimize((x - a[0]) ** 2 + (y - a[1]) ** 2, zero=[x**2 + y**2 - 1])
        return jnp.append(result.minimizer, result.bound), result

    def exact(a):
        return jnp.append(a / jnp.linalg.norm(a), (jnp.linalg.norm(a) - 1) ** 2)

    with jax.enable_x64(is_x64):
        points = jnp.array([[3.0, 4], [-0.1, 0.2], [0, 2]])
        jacobians, results = jax.jit(jax.vmap(jax.jacrev(nearest, has_aux=True)))(points)
        assert results.is_tight.all() and results.bound.dtype == points.dtype and "3 of 3" in repr(results)
        np.testing.assert_allclose(results.minimizer, jax.vmap(exact)(points)[:, :2], atol=1e-6)
        np.testing.assert_allclose(jacobians, jax.vmap(jax.jacfwd(exact))(points), atol=1e-5)
        if is_x64:
            second = jax.jit(jax.hessian(lambda a: nearest(a)[0][0]))(points[0])
            np.testing.assert_allclose(second, jax.hessian(exact)(points[0])[0], atol=1e-8)


def test_derivatives_in_the_objective_and_the_constraints_agree_with_differences():
    def found(a):
        p = sos.polynomial([x, y], a[:15], sos.monomials([x, y], 4)) + 2 * (x**4 + y**4)
        result = sos.minimize(p, nonnegative=[0.8 + a[15] / 6 - x**2 - y**2, 0.2 + a[16] * x - y], order=3)
        return jnp.append(result.minimizer, result.bound), result.is_tight

    value, jacobian, active = jax.jit(found), jax.jit(jax.jacfwd(found, has_aux=True)), set()
    for a in np.random.default_rng(0).normal(size=(25, 17)):
        J, is_tight = jacobian(a)
        assert is_tight
        np.testing.assert_allclose(J, differences(lambda a: value(a)[0], a, 1e-4), rtol=1e-4, atol=1e-4)
        active.add(tuple(abs(np.asarray(J[:2, 15:])).sum(0) > 1e-9))
    assert len(active) == 4


def test_one_of_several_minimisers_is_found_and_the_certificate_adds_up():
    p, g, h = x**4 - 2 * x**2 + y**2 * x**2, 9 - x**2, y**2 - 1
    result = sos.minimize(p, nonnegative=g, zero=h)
    assert result.is_tight and result.bound == pytest.approx(-0.25, abs=1e-7)
    np.testing.assert_allclose(abs(result.minimizer), [0.5**0.5, 1], atol=1e-9)
    s0, s1 = (sum(s**2 for s in result.squares(i)) for i in (0, 1))
    assert size(s0 + s1 * g + result.multipliers[0] * h + result.bound - p) < 1e-7
    assert max(X.shape[-1] for X in result.solution.X) == 3  # of six monomials, by the signs of x and y


def test_a_higher_order_closes_the_gap():
    u = sos.variables(3)
    cut = {"p": u[0] * u[1] + u[1] * u[2] + u[2] * u[0], "zero": [v**2 - 1 for v in u]}
    first, second = (sos.minimize(**cut, order=order) for order in (1, 2))
    assert (first.bound, second.bound) == pytest.approx((-1.5, -1), abs=1e-6)
    assert second.is_tight and not first.is_tight and cut["p"](second.minimizer) == pytest.approx(-1)


def test_an_empty_set_and_sympy_s_expressions():
    a, b = sympy.symbols("a b")
    assert sos.minimize(b, nonnegative=[-1 - a**2 - b**2]).bound == np.inf
    result = sos.minimize(b + 2 * a, nonnegative=[5 - a**2 - b**2])
    assert repr(result.variables) == "(a, b)" and np.allclose(result.minimizer, [-2, -1])


@pytest.mark.parametrize(("k", "group"), [("dd", 1), (2, 1), (2, [1, 4, 2, 3])])
def test_widths_agree_with_clarabel_on_a_matching_by_hand(k, group):
    import cvxpy as cp

    u, p = polynomials.quartic_form(4)
    is_even = p.exponents[:, 0] % 2 == 0  # so that the Gram matrix splits, and the groups with it
    p = sos.polynomial(u, p.coefficients * is_even, p.exponents)
    (A, b, sphere), Q, t = polynomials.matching(u, p), cp.Variable((10, 10), symmetric=True), cp.Variable()
    constraints = [A @ cp.vec(Q, order="C") + t * sphere == b, *fwjax.cvxpy.factor_width(Q, k, group)]
    expected = cp.Problem(cp.Maximize(t), constraints).solve(solver="CLARABEL")
    program = sos.Program()
    t = program.unknown()
    program.require_sos(rest := p - t * sum(v**2 for v in u) ** 2, k, group)
    result = program.maximize(t)
    assert result.objective == pytest.approx(expected, abs=1e-6) == result.value(t)
    z, Q = result.gram()
    assert size(np.array(z) @ np.asarray(Q) @ z - result.value(rest)) < 1e-7


def test_a_lyapunov_function_and_its_derivative():
    def found(a):
        program = sos.Program()
        V, t = program.polynomial([x, y], degree=2), program.unknown()
        program.require_sos(V)
        program.require_sos(-V.diff(x) * y - V.diff(y) * (-a[0] * x - a[1] * y) - x**2 - y**2)
        program.require_zero(V(0, 0))
        program.require_sos(t - V(1, 0) - V(0, 1))
        result = program.minimize(t + 1)
        return jnp.stack([result.objective, result.value(V)(1.0, 2.0)])

    def exact(a):
        P = scipy.linalg.solve_continuous_lyapunov(np.array([[0, -a[0]], [1, -a[1]]]), -np.eye(2))
        return np.array([np.trace(P) + 1, P @ [1, 2] @ [1, 2]])

    a = np.array([2.0, 0.7])
    value, change = jax.jit(lambda a: (found(a), jax.jacrev(found)(a)))(a)
    np.testing.assert_allclose(value, exact(a), rtol=1e-6)
    np.testing.assert_allclose(change, differences(exact, a), rtol=1e-5)


def test_a_restricted_cone_may_be_empty_and_its_bound_has_a_gradient():
    def bound(a):
        result = sos.minimize(a[0] * (x + y) ** 2 + a[1] * x * y + x**2 + y, k="dd")
        return result.bound, result.status

    both = jax.jit(jax.value_and_grad(bound, has_aux=True))
    a = np.array([1.0, -1.5])
    np.testing.assert_allclose(both(a)[1], differences(lambda a: both(a)[0][0], a, 1e-3), atol=1e-4)
    (value, status), gradient = both(np.array([1.0, 0.5]))
    assert (value, status) == (-np.inf, Status.RESTRICTION_INFEASIBLE) and not gradient.any()


def test_an_odd_leading_degree_needs_no_solve():
    program = sos.Program()
    program.require_sos(x**3 + program.unknown() * y**2)
    for result in (sos.minimize(x**5 + y**4, k=2), sos.minimize(x**4 + y**3), program.minimize()):
        assert (result.status, result.solution.steps) == (Status.PRIMAL_INFEASIBLE, 0)
    assert jax.jit(lambda a: sos.minimize(x**3 + a * y**2).bound)(1.0) == -np.inf


@pytest.mark.timeout(30)
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sos.minimize(x**2, nonnegative=[y**5], order=2), "order=2 is too low.*order 3"),
        (
            lambda: sos.minimize(sum(u := sos.variables(40)), nonnegative=u, order=6, sparsity="dense"),
            "sparsity",
        ),
        (
            lambda: sos.minimize(sum(u := sos.variables(100)), nonnegative=u, order=3, k=2, sparsity="dense"),
            "memory",
        ),
        (lambda: sos.minimize(sum(v**10 + v for v in sos.variables(30)), sparsity="dense"), "memory"),
        (lambda: sos.minimize(sum(sos.variables(30)) ** 2, nonnegative=[x], order=6), "memory"),
        (lambda: sos.minimize(x**2, sparsity="chordal"), "sparsity must be"),
        (lambda: sos.minimize(x**4, k=2, group=[1, 1]), "add up to 2"),
        (lambda: sos.minimize(x**2, nonnegative=[y], k=(2, 2, 2)), "each of 2 sums"),
        (lambda: sos.minimize(x**2, tolerance=1), "no option tolerance"),
        (lambda: sos.minimize(x**2, nonnegative=["y"]), "polynomial or a number"),
        (lambda: sos.minimize(x**2 + sos.Program().unknown()), "no unknowns"),
        (lambda: sos.Program().require_sos(sos.Program().unknown()), "another program"),
        (lambda: sos.Program().minimize(x), "use sos.minimize"),
        (lambda: sos.minimize(x**3).squares(), "no certificate"),
    ],
)
def test_what_cannot_be_done_is_refused_at_once(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_it_lowers_for_accelerators(platform):
    def loss(a):
        result = sos.minimize(x**4 + a * x * y + y**2, nonnegative=[1 - x], k=2, dtype=jnp.float32)
        return result.minimizer.sum() + result.bound

    text = jax.jit(jax.grad(loss)).trace(jnp.float32(1)).lower(lowering_platforms=(platform,)).as_text()
    assert "callback" not in text and "lapack" not in text
