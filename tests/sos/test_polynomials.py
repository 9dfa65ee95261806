"""Polynomials, against SymPy; and the bases, against Newton's polytope."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import sympy

from fwjax import sos
from fwjax.sos import _monomials

x, y, z = sos.variables("x y z")
X, Y, Z = sympy.symbols("x y z")


def table(p):
    return dict(zip(map(tuple, p.exponents.tolist()), p.coefficients.tolist(), strict=True))


def of_sympy(expression):
    return pytest.approx(
        {key: float(value) for key, value in sympy.Poly(expression, X, Y, Z).terms() if value}
    )


@pytest.mark.parametrize(
    "build",
    [
        lambda x, y, z: (x - 2 * y + 0.5) ** 3 * (z + 1) / 4 - x * y * z,
        lambda x, y, z: 3 - (x + y) * (x - y) + x**2 + z**0 + (+z),
        lambda x, y, z: sum(k * x**k * z ** (5 - k) for k in range(6)) - y**2.0 * 0 + y,
        lambda x, y, z: (x**2 * y + z) ** 2 * (1 - x),
    ],
)
def test_arithmetic_derivatives_and_substitution_agree_with_sympy(build):
    p, expected = build(x, y, z), build(X, Y, Z)
    assert table(p) == of_sympy(expected) == table(sos.from_sympy(expected, [X, Y, Z]))
    assert table(p.diff(x) + p.diff(z, y)) == of_sympy(expected.diff(X) + expected.diff(Z, Y))
    assert table(p(y + 1, x * z, 2)) == of_sympy(expected.subs({X: Y + 1, Y: X * Z, Z: 2}, simultaneous=True))
    points = np.random.default_rng(0).normal(size=(4, 3))
    values = sympy.lambdify([X, Y, Z], expected)(*points.T)
    np.testing.assert_allclose([p(points), p(*points.T), jax.vmap(p)(points)], [values] * 3)
    assert table(pickle.loads(pickle.dumps(p))) == table(p)


def test_they_print_as_mathematics():
    a, b = sos.variables(2)
    assert repr((a - b) ** 2 - 0.5 * b + 1) == "x1^2 - 2 x1 x2 + x2^2 - 0.5 x2 + 1"
    assert (repr(a - a), repr(-a + sos.variables(1)[0])) == ("0", "-x1 + x1'")
    assert (2e-7 * a**3)._repr_latex_() == r"$2 \cdot 10^{-7} \, x_{1}^{3}$"
    assert repr(sos.Program().polynomial([y], 1)) == "u2 y + u1"
    assert repr(sum(sos.variables(12)) ** 2).endswith("... (78 terms)")


def test_a_basis_runs_by_degree_and_then_by_its_last_variable():
    expected = "000 100 010 001 200 110 020 101 011 002"
    assert " ".join("".join(map(str, row)) for row in sos.monomials([x, y, z], 2)) == expected


def test_numpy_s_numbers_and_arrays_work_on_either_side():
    A = np.array([[1.0, 2], [3, 4]])
    assert table(np.array([x, y]) @ A @ [x, y]) == of_sympy(X**2 + 5 * X * Y + 4 * Y**2)
    assert table((A[0] * z + np.float32(2) * x)[1]) == of_sympy(2 * Z + 2 * X)


def test_coefficients_may_be_traced_and_a_polynomial_is_a_pytree():
    def build(a):
        return sum((a[k] * x - y) ** k for k in range(3)) / a[0]

    a = jnp.array([2.0, 3, 5])
    assert table(jax.jit(build)(a)) == pytest.approx(table(build(a)))
    np.testing.assert_allclose(jax.grad(lambda a: build(a)(1, 1, 0))(a), [-19 / 4, 1 / 2, 4])
    batch = jax.vmap(build)(jnp.stack([a, a + 1]))
    np.testing.assert_allclose(jax.vmap(lambda p: p(1, 1, 0))(batch), [19 / 2, 29 / 3])
    assert table(jax.grad(lambda p: p(2, 3, 0))(x * y + x)) == {(1, 0, 0): 2, (1, 1, 0): 6}


def test_a_long_sum_needs_no_recursion():
    assert table(sum(x for _ in range(20_000))) == {(1, 0, 0): 20_000}


def test_the_basis_lies_in_half_newton_s_polytope_and_holds_every_square():
    def is_in_hull(point, support):
        equations = np.vstack([support.T, np.ones(len(support))])
        return scipy.optimize.linprog(0 * equations[0], A_eq=equations, b_eq=[*point, 1]).success

    for rng in map(np.random.default_rng, range(20)):
        roots = [
            sos.polynomial([x, y, z], rng.normal(size=3), rng.integers(4, size=(3, 3))) for _ in range(2)
        ]
        support = sum(root**2 for root in roots).exponents
        every = _monomials.every(3, range(10))
        is_used = _monomials.can_appear(_monomials.of_exponents(support), every, 0 * every[:, 0], 3)
        basis = _monomials.exponents(every[is_used], 3)
        assert all(is_in_hull(2 * point, support) for point in basis)
        assert {key for root in roots for key in table(root)} <= set(map(tuple, basis.tolist()))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: x**-1, "at least 0"),
        (lambda: x**0.5, "Python integer"),
        (lambda: 1 / x, "only by a number"),
        (lambda: x * 1j, "must be real"),
        (lambda: x.diff(x + y), "not a variable"),
        (lambda: x(1), "function of x, y, z"),
        (lambda: sos.variables("a a"), "must differ"),
        (lambda: sos.polynomial([x, y], [1, 2], [[1, 0, 0], [0, 0, 1]]), r"shape \(2, 2\)"),
        (lambda: sos.from_sympy(sympy.sin(X)), "no polynomial in x"),
        (lambda: sos.from_sympy(X * Y, [X]), "no polynomial in x"),
        (lambda: sos.Program().unknown() ** 2, "product of two unknowns"),
        (lambda: x * (sos.Program().unknown() + sos.Program().unknown()), "different programs"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
