"""The one cost model: what a step of `PrimalDual` takes, in nanoseconds of a two-core CPU.

Only the ratios decide anything. `tests/benchmarks/costs.py` fits the first group of constants to timings.
"""

from __future__ import annotations

from typing import Any

# Fitted.
FLOP = 0.025  # in a matrix product
GATHER = 0.3  # a multiply-add on gathered entries
BLOCK = (0.27, 100.0, 1500.0, 900_000.0)  # the coefficients of `block_terms`
SCHUR_ENTRY = 10.0  # the passes over one entry of a dense Schur complement and its factor
ELEMENT_ENTRY = 8.0  # one entry of a block's share of a sparse Schur complement
FRONT = 1.0  # the coefficient of `front`
PASS = 40_000  # one pass of a loop over fronts, in the factorisation and in the solves of a step

# The costs of a step from which a choice pays. A solve takes about twenty steps, and compiling it seconds.
KERNEL = 60_000  # what one more kernel must save
NEGLIGIBLE = 25_000  # what padding may add unasked
SMALL = 250_000  # less is not worth a program of its own
CHEAP = 2_500_000  # up to here the steps onto the central path, and a second attempt, are worth their time
UNOPTIMISED = 1_000_000  # up to here it takes tens or hundreds of solves to repay LLVM's optimiser
LIGHTLY_OPTIMISED = 8_000_000  # and up to here its higher levels gain little
ACCELERATED = 500_000  # the least that a step takes on an H100, where a tiny problem's twelve take 6 ms
LARGE = 50_000_000  # a solve takes about as long as compiling it
LONG = 2_000_000_000  # of as many steps as a method allows: a plain call then runs so that it can be stopped
# A dense factor that costs so much, and so many times what the blocks do, is often slower than a run of ADMM.
SPLITTING, SPLITTING_RATIO = 500_000_000, 50
VERY_SLOW = 5_000_000_000  # a solve takes minutes, so a weaker relaxation is the better default
FACE_LOSS = 10  # the most that a facial reduction may slow such a solve by
CLIQUES, CLIQUES_GAIN = 8_000_000, 1.4  # a decomposed problem takes more steps, and longer to compile
# What another loop over fronts, and another stack of blocks, must save: so much, and such a share of what all
# the fronts or all the blocks cost.
LOOP, LOOP_SHARE = 800_000, 0.1
STACK, STACK_SHARE = 3_000_000, 0.4

# Not of a step: compiling an optimised program, and padding and scaling a problem in NumPy.
COMPILATION, HOST = 3_000_000_000, 8_000_000
SLOWDOWN = {0: 3.5, 1: 1.2, None: 1}  # of a step, by the level of LLVM's optimiser

INVERTED_ORDER = 64  # up to here a Cholesky factor is inverted, so that solving with it is a product
_CACHED = 1000  # the order at which misses of the cache double the cost of a gather


def block_terms(n: Any) -> tuple[Any, ...]:
    return 1.0 * n**3, 1.0 * n**2, n - 1.0, 1.0 * (n > INVERTED_ORDER)


def block(n: Any, dense_rows: int = 0) -> Any:
    """A psd block of order n: its factors, products and step lengths, and so many dense constraints on it."""
    return sum(c * term for c, term in zip(BLOCK, block_terms(n), strict=True)) + dense_constraints(
        n, dense_rows
    )


def dense_constraints(n: Any, rows: Any) -> Any:
    """Forming the Schur complement of so many dense constraints on one block of order n."""
    return FLOP * rows * n * n * (4.0 * n + 2 * rows)


def dense_factor(m: Any, p: Any = 0) -> Any:
    """Factoring a dense Schur complement with p free variables, and solving with it."""
    return FLOP * (m**3 / 3 + 3.0 * m * m * p + 2.0 * m * p * p) + SCHUR_ENTRY * m * m


def front(w: Any, h: Any) -> Any:
    """Eliminating w rows that are coupled to h later ones, and solving with them."""
    w, h = 1.0 * w, 1.0 * h
    pivots = (w <= 16) * 1.5 * w**3 + (w > 16) * (8000 + FLOP * w**3 / 3)
    return FRONT * (
        pivots + 2 * FLOP * w * h * (w + h) + 8 * w * (w + h) + 2 * (w + h) ** 2 + 2 * h * h + 100
    )


def element(q: Any) -> Any:
    """Forming the share of the Schur complement of a block that q sparse constraints touch."""
    return ELEMENT_ENTRY * q * q * (1 + (q / _CACHED) ** 2)


def tied(n: Any) -> Any:
    """Taking X and Z of a clique of order n to the basis of its ties."""
    return 5 * FLOP * n**3


def rank_one(k: Any, m: Any) -> Any:
    """Adding k rank-one terms to a factor of order m, and solving with them."""
    return SCHUR_ENTRY * k * m * (8 + k)


def columns(k: Any, m: Any, entries: Any) -> Any:
    """Taking k dense columns through a factor with so many entries, and their inner products."""
    return k * (8 * FLOP * entries + 2 * SCHUR_ENTRY * m + 2 * FLOP * k * m)
