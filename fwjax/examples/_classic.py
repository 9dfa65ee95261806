"""The classic examples."""

from __future__ import annotations

import dataclasses
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fwjax import _linalg as linalg
from fwjax._data.problem import Noise, Problem, from_stacks, stacked
from fwjax._data.solution import Solution
from fwjax._data.status import Status
from fwjax.examples._arrays import concrete, read, read_square, sparse
from fwjax.sos._certificate import certificate, unknown_terms
from fwjax.sos._constraints import with_set
from fwjax.sos._polynomial import Polynomial, read_exponents, ring_of, variables
from fwjax.sos._relaxation import Relaxation
from fwjax.sos._terms import Terms, real_type, total


@linalg.standard_promotion
def max_cut(weights: Any) -> Problem:
    """The Goemans-Williamson relaxation: minimise <-L / 4, X> with diag X = 1, for the Laplacian L.

    Minus the objective is an upper bound on the weight of every cut.

    Args:
        weights: the symmetric (n, n) matrix of edge weights: an array, a SciPy sparse matrix or a BCOO.
    """
    W = read_square("weights", weights)
    n, xp = W.shape[0], linalg.namespace(W.values)
    if W.index is None:
        symmetric = (W.values + W.values.T) / 2
        C = (symmetric - xp.diag(symmetric.sum(axis=1))) / 4
    else:
        i, j = W.index.T
        values = xp.concatenate([W.values, W.values, -W.values, -W.values]) / 8
        C = sparse(values, [np.r_[i, j, i, j], np.r_[j, i, i, j]], (n, n))
    return Problem(C, sparse(np.ones(n, int), [np.arange(n)] * 3, (n, n, n)), np.ones(n, int))


@linalg.standard_promotion
def lovasz_theta(adjacency: Any, weights: Any = None) -> Problem:
    """Lovász's theta: minimise -sum_ij sqrt(w_i w_j) X_ij with tr X = 1 and X_ij = 0 on every edge.

    Minus the objective is theta, an upper bound on the weight of every independent set.

    Args:
        adjacency: a concrete (n, n) array or sparse matrix, non-zero at the edges in either triangle.
        weights: the positive vertex weights w, (n,); all 1 by default.
    """
    graph = read_square("adjacency", adjacency)
    n, present = graph.shape[0], concrete("adjacency", graph.values) != 0
    pairs = np.sort(np.argwhere(present) if graph.index is None else graph.index[present], axis=1)
    i, j = np.unique(pairs[pairs[:, 0] != pairs[:, 1]], axis=0).T
    if weights is None:
        C: Any = -np.ones((n, n), int)
    else:
        w = read("weights", weights).dense()
        if w.shape != (n,):
            raise ValueError(f"weights has shape {w.shape}, but the graph has {n} vertices.")
        C = -(w[:, None] ** 0.5) * w**0.5
    vertex, edge = np.arange(n), 1 + np.arange(len(i))
    index = [np.r_[0 * vertex, edge, edge], np.r_[vertex, i, j], np.r_[vertex, j, i]]
    A = sparse(np.ones(n + 2 * len(i), int), index, (1 + len(i), n, n))
    return Problem(C, A, np.r_[1, 0 * edge])


@linalg.standard_promotion
def lyapunov(dynamics: Any) -> Problem:
    """The LMI for a quadratic Lyapunov function: minimise tr P with P psd and -D'P - P D - I psd.

    P is the solution's `S[0]`, and tr P is minus the objective. The status is `DUAL_INFEASIBLE` if there is
    no such P, which for one system means that it is not stable.

    Args:
        dynamics: the (n, n) matrix D of dx/dt = D x, or (count, n, n) for one P common to several systems.
    """
    D = read("dynamics", dynamics).dense()
    if D.ndim not in (2, 3) or D.shape[-1] != D.shape[-2] or D.size == 0:
        raise ValueError(f"dynamics has shape {D.shape}, but must have shape (n, n) or (count, n, n).")
    n = D.shape[-1]
    # y holds P's upper triangle: entry (i, j) of P is y[unknown[i, j]].
    upper = np.triu_indices(n)
    m, unknown = len(upper[0]), np.zeros((n, n), int)
    unknown[upper] = unknown.T[upper] = np.arange(m)
    i, j = np.indices((n, n)).reshape(2, -1)
    A = [sparse(-np.ones(n * n, int), [unknown[i, j], i, j], (m, n, n))]
    # Only the symmetric part counts, so 2 P D stands for D'P + P D.
    i, j, k = np.indices((n, n, n)).reshape(3, -1)
    A += [sparse(2 * system[j, k], [unknown[i, j], i, k], (m, n, n)) for system in D.reshape(-1, n, n)]
    I = np.eye(n, dtype=int)
    return Problem((0 * I, *[-I] * (len(A) - 1)), tuple(A), -I[upper])


@linalg.standard_promotion
def sum_of_squares(coefficients: Any, exponents: Any = None) -> Problem:
    """The largest t for which p(x) - t is a sum of squares: a lower bound on the polynomial p.

    t is the solution's `free[0]`, and minus the objective; X is the Gram matrix of p - t. With no such t,
    the problem is infeasible. `fwjax.sos` does this and more, from polynomials.

    Args:
        coefficients: (terms,), so that p(x) = sum_t coefficients[t] prod_v x_v ** exponents[t, v].
        exponents: concrete integers, (terms, variables). By default there is one variable, with the
            powers 0, 1, 2, ...
    """
    p = read("coefficients", coefficients).dense()
    powers = np.arange(p.size) if exponents is None else exponents
    listed = read_exponents(powers, p.shape, None)
    ring = ring_of(variables(int(listed.max(initial=1))))
    # Every coefficient counts as traced, so that the structure does not depend on which are zero.
    terms = Terms(ring, listed, np.zeros(len(p), int), np.full(len(p), np.nan), p, p.dtype)
    t = unknown_terms(ring, listed[:1, :0], 0, None).scaled(-1)
    p, g, h = with_set(Polynomial(total([terms, t])), (), (), "p")
    identity, _ = certificate(p, g, h, order=None, k=None, group=1, sparsity="dense", unknowns=1)
    rows = np.arange(len(identity.blocks.block))
    relaxation = Relaxation([identity._replace(blocks=identity.blocks.regrouped(rows, 0 * rows))], t, 1)
    real = real_type([terms])
    data = stacked(relaxation.problem(lambda terms: terms.values(real), real, Noise(0)))
    return from_stacks(*data._replace(layout=dataclasses.replace(data.layout, is_tuple=False), model=None))


@linalg.standard_promotion
def planted(key: Any, n: int, m: int, rank: int | None = None, dtype: Any = None) -> tuple[Problem, Solution]:
    """A random dense problem, with an interior on both sides, and its exact solution.

    X and S are strictly complementary. With r = `rank`, the solution is unique (with probability 1) if
    r (r + 1) / 2 <= m <= n r - r (r - 1) / 2.

    Args:
        key: a `jax.random` key, or an integer seed.
        n: the size of X.
        m: the number of constraints, from 1 to n (n + 1) / 2 - 1. The first fixes the trace.
        rank: the rank of X; by default the smallest that makes the solution unique.
        dtype: the real type; by default JAX's.
    """
    n, m = operator.index(n), operator.index(m)
    if n < 2 or not 1 <= m < n * (n + 1) // 2:
        raise ValueError(f"n must be at least 2, and m from 1 to n (n + 1) / 2 - 1, but n = {n} and m = {m}.")
    if rank is None:
        rank = next(r for r in range(1, n) if m <= n * r - r * (r - 1) // 2)
    if not 1 <= operator.index(rank) < n:
        raise ValueError(f"rank must be from 1 to n - 1 = {n - 1}, but is {rank}.")
    if jnp.ndim(key) == 0 and jnp.issubdtype(jnp.asarray(key).dtype, jnp.integer):
        key = jax.random.key(key)
    return _plant(key, n, m, rank, jax.dtypes.canonicalize_dtype(dtype or float))


@jax.jit(static_argnums=(1, 2, 3, 4))
def _plant(key: jax.Array, n: int, m: int, rank: int, dtype: Any) -> tuple[Problem, Solution]:
    def reflect(Q: jax.Array, v: jax.Array) -> tuple[jax.Array, None]:
        return Q - 2 * jnp.outer((Q * v).sum(axis=1), v) / (v * v).sum(), None

    # One draw, since each takes long to compile.
    noise = jax.random.normal(key, (m + 3, n * n), dtype)
    I = jnp.eye(n, dtype=dtype)
    Q, _ = jax.lax.scan(reflect, I, noise[0].reshape(n, n))
    spectrum, y = 1 + jnp.tanh(noise[1, :n]) / 2, noise[2, :m]
    with jax.default_matmul_precision("highest"):
        X, S = ((Q * spectrum * side) @ Q.T for side in (np.arange(n) < rank, np.arange(n) >= rank))
        A = noise[3:].reshape(m, n, n)
        A = ((A + A.mT) / 2).at[0].set(I)
        # With every A_i orthogonal to D, a multiple of I is feasible too.
        D = X - jnp.trace(X) / n * I
        A -= jnp.tensordot(A, D)[:, None, None] * D / jnp.vdot(D, D)
        b = jnp.tensordot(A, X)
        problem, value = Problem(S + jnp.tensordot(y, A, 1), A, b), b @ y
    zero = jnp.zeros((), dtype)
    return problem, Solution(
        X=X,
        S=S,
        y=y,
        free=jnp.zeros(0, dtype),
        objective=value,
        dual_objective=value,
        gap=zero,
        primal_residual=zero,
        dual_residual=zero,
        status=jnp.int32(Status.OPTIMAL),
        steps=jnp.int32(0),
    )
