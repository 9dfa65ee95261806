"""What a step of the solver costs, in nanoseconds of a two-core CPU. Only the ratios decide anything.

The constants are rough fits to timings of the kernels. Every function takes numbers or arrays.
"""

from __future__ import annotations

from typing import Any

PASS = 40_000  # one pass of a loop over fronts, in the factorisation and in the solves of a step
# What another loop over fronts, and another stack of blocks, have to save in a step to be worth compiling:
# so much, and such a share of what all the fronts or all the blocks cost. Each takes seconds to compile.
LOOP, LOOP_SHARE = 800_000, 0.1
STACK, STACK_SHARE = 3_000_000, 0.4
FLOP = 0.025  # in a matrix product
_CACHED = 1000  # the order at which misses of the cache double the cost of a gather
_LAPACK = 64  # the order beyond which every solve with a factor is a call of LAPACK, not a product


def dense_factor(m: Any, p: Any = 0) -> Any:
    """Factoring a dense Schur complement with p free variables, and solving with it."""
    return FLOP * (m**3 / 3 + 3.0 * m * m * p + 2.0 * m * p * p) + 10.0 * m * m


def front(w: Any, h: Any) -> Any:
    """Eliminating w rows that are coupled to h later ones, and solving with them."""
    w, h = 1.0 * w, 1.0 * h
    pivots = (w <= 16) * 1.5 * w**3 + (w > 16) * (8000 + FLOP * w**3 / 3)
    return pivots + 2 * FLOP * w * h * (w + h) + 8 * w * (w + h) + 2 * (w + h) ** 2 + 2 * h * h + 100


def element(q: Any) -> Any:
    """Forming the share of the Schur complement of a block that q sparse constraints touch."""
    return 8.0 * q * q * (1 + (q / _CACHED) ** 2)


def block(n: Any) -> Any:
    """The factors, products and step lengths of a psd block of order n."""
    return 0.27 * n**3 + 100.0 * n * n + 1500.0 * (n - 1) + (n > _LAPACK) * 900_000


def tied(n: Any) -> Any:
    """Taking X and Z of a clique of order n to the basis of its ties."""
    return 5 * FLOP * n**3


def rank_one(k: Any, m: Any) -> Any:
    """Adding k rank-one terms to a factor of order m, and solving with them."""
    return 10.0 * k * m * (8 + k)


def columns(k: Any, m: Any, entries: Any) -> Any:
    """Taking k dense columns through a factor with so many entries, and their inner products."""
    return k * (8 * FLOP * entries + 20.0 * m + 2 * FLOP * k * m)
