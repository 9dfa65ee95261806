"""A slow interior-point method in 320 bits, to judge between solvers. It shares no code with fwjax.

It takes a small CVXPY problem with linear and semidefinite constraints, as: minimise c'x subject to E x = f
and G x + s = h, where s holds the entries of psd blocks. The multipliers are y and Z.
"""

import cvxpy as cp
import flint
import numpy as np

BITS, MOST_STEPS = 320, 300
GAP, RESIDUAL = 1e-7, 1e-11  # at which it ends
START, SHIFT = 1e3, 1e-45  # s and Z over I; and what makes up for redundant variables and equations

wide = np.vectorize(lambda a: flint.arb(a).mid(), otypes=[object])  # without the error bound that arb carries


def matrix(A):
    return flint.arb_mat(A.reshape(len(A), -1).tolist())


def array(A, like):
    return np.array(A.mid().entries(), object).reshape(-1, *like.shape[1:])


def times(A, B):
    return array((A if isinstance(A, flint.arb_mat) else matrix(A)) * matrix(B), B)


def solve(A, B):
    return array(matrix(A).solve(matrix(B), algorithm="approx"), B)


def is_definite(X):
    while len(X) and X[0, 0] > 0:
        X = X[1:, 1:] - np.outer(X[1:, 0], X[0, 1:] / X[0, 0])
        X = wide(X) if len(X) else X
    return not len(X)


def standard_form(problem):
    """c, [E f], [G h] and the blocks' orders."""
    data = problem.get_problem_data(cp.SCS)[0]
    cones, rows = data["dims"], np.column_stack([data["A"].toarray(), data["b"]])
    orders, start, blocks = [1] * cones.nonneg + cones.psd, cones.zero, []
    for n in orders:
        place, (j, i) = np.zeros((n, n), int), np.triu_indices(n)
        place[i, j] = place[j, i] = start + np.arange(len(i))
        block = rows[place.ravel()] * np.where(np.eye(n), 1, 0.5**0.5).reshape(-1, 1)
        halves = np.round(2 * block) / 2  # as they were before CVXPY multiplied them by a rounded root of 2
        blocks.append(np.where(abs(block - halves) < 1e-15, halves, block))
        start += len(i)
    return wide(data["c"]), wide(rows[: cones.zero]), wide(np.vstack(blocks)), orders


def optimum(problem):
    """The value of a problem whose objective has no constant, or NaN if the method does not get there."""
    flint.ctx.prec = BITS
    c, equations, cones, orders = standard_form(problem)
    (E, f), (G, h) = ((rows[:, :-1], rows[:, -1]) for rows in (equations, cones))
    ends, forward, adjoint = np.cumsum(np.square(orders))[:-1], matrix(G), matrix(G.T)

    def blocks(v):
        return [part.reshape(n, n) for part, n in zip(np.split(v, ends), orders, strict=True)]

    def length(v, d):
        t = 1.1
        while not all(map(is_definite, blocks(wide(v + d * t)))):
            t *= 0.8
        return 0.9 * t

    def direction(s, Z, mu, residuals):
        """That of Helmberg, Kojima and Monteiro."""
        pairs = [(z, solve(S, wide(np.eye(len(S))))) for z, S in zip(blocks(Z), blocks(s), strict=True)]

        def dual_change(ds):
            parts = (W * mu - z - times(times(z, D), W) for (z, W), D in zip(pairs, blocks(ds), strict=True))
            return wide(np.hstack([((D + D.T) / 2).ravel() for D in parts]))

        scaled = [times(np.kron(*pair), rows) for pair, rows in zip(pairs, np.split(G, ends), strict=True)]
        K = np.block([[times(adjoint, np.vstack(scaled)), E.T], [E, wide(np.zeros((len(E), len(E))))]])
        K = K + wide(np.diag(np.repeat([SHIFT, -SHIFT], [len(c), len(E)])))
        slack, equal, dual = residuals
        dx, dy = np.split(solve(K, np.hstack([dual - times(adjoint, dual_change(slack)), equal])), [len(c)])
        ds = wide(slack - times(forward, dx))
        return dx, dy, ds, dual_change(ds)

    s = Z = wide(START * np.hstack([np.eye(n).ravel() for n in orders]))
    x, y, t = wide(np.zeros(len(c))), wide(np.zeros(len(f))), 0.5
    for _ in range(MOST_STEPS):
        residuals = h - times(forward, x) - s, f - E @ x, -c - times(adjoint, Z) - E.T @ y
        if float(s @ Z) < GAP and abs(np.hstack(residuals).astype(float)).max() < RESIDUAL:
            return float(c @ x) * (-1 if isinstance(problem.objective, cp.Maximize) else 1)
        # Without an interior the point stays bounded only if the residuals fall no faster than the gap.
        kept = 0.1 if t > 0.85 else 0.25 if t > 0.6 else 0.5
        d = direction(s, Z, (s @ Z * kept / sum(orders)).mid(), [r * (1 - kept) for r in residuals])
        t = min(length(s, d[2]), length(Z, d[3]))
        x, y, s, Z = (wide(v + change * t) for v, change in zip((x, y, s, Z), d, strict=True))
    return float("nan")
