"""Arrays of polynomials, against NumPy's arithmetic on their values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

from fwjax import sos

x = sos.array(sos.variables(3))
POINT, P = np.array([0.3, -1.2, 2.0]), np.random.default_rng(0).normal(size=(3, 3))

EXPRESSIONS = {
    "a quadratic form": lambda x, P: x @ P @ x,
    "from the left": lambda x, P: P @ x - P[0],
    "an outer product": lambda x, P: (x[:, None] * (P @ x)[None]).T @ (P * x[None]),
    "sums and powers": lambda x, P: ((1 - x**2)[None] * P / 2).sum(0) + (x**3).sum() * x**0,
    "indexing": lambda x, P: (P + x[:, None])[::-1, np.array([0, 2])].reshape(-1)[1:] * x[1] + 1,
    "division": lambda x, P: x / P[1],
}


@pytest.mark.parametrize("name", EXPRESSIONS)
@pytest.mark.parametrize("kind", [np.asarray, jnp.asarray])
def test_values(name, kind):
    expression = EXPRESSIONS[name]
    np.testing.assert_allclose(expression(x, kind(P))(*POINT), expression(POINT, P), rtol=1e-12)


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_derivatives_in_a_traced_matrix(name):
    expression = EXPRESSIONS[name]
    found = jax.jit(jax.jacrev(lambda P: expression(x, P)(*POINT)))(P)
    np.testing.assert_allclose(found, jax.jacfwd(lambda P: expression(jnp.asarray(POINT), P))(P), atol=1e-12)


def test_an_array_is_a_pytree_and_prints_its_entries():
    a, b = sos.variables("a b")
    M = sos.array([[a**2, 1], [np.float64(2), a * b]])
    assert repr(jax.jit(lambda M: M.T.diff(a))(M)) == "[[2 a, 0],\n [0, b]]"
    assert repr(M(b, a + 1)[1]) == "[2, a b + b]"


def test_sparse_matrices_stay_sparse():
    n = 20_000
    u, shift = sos.array(sos.variables(n)), scipy.sparse.eye_array(n, k=1, format="csr")
    form = u @ sos.array(shift) @ u
    assert len(form.coefficients) == n - 1 and form(np.arange(n) + 0.0) == np.arange(n - 1) @ np.arange(1, n)
    squares = sos.polynomial(form.variables, np.ones(n), 2 * scipy.sparse.eye_array(n, dtype=int))
    assert repr(squares - u @ u) == "0"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: x @ np.ones(4), "that fit"),
        (lambda: sos.array([[x[0], 1], [1]]), "one shape"),
        (lambda: sos.array(x[0]), "a single one"),
        (lambda: sos.array(["x"]), "polynomial or a number"),
        (lambda: x / x, "only by a number"),
        (lambda: sos.minimize(x), "one polynomial"),
        (lambda: sos.Program().require_sos(x), "each entry of a vector"),
        (lambda: sos.Program().require_sos(x[:, None] * np.ones(3)), "symmetric matrix"),
        (lambda: sos.minimize(x[0], nonnegative=[x[:, None]]), "square matrix"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
