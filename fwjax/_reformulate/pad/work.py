"""The work of a step of `PrimalDual`, in flops of a matrix product. A solve takes about twenty steps."""

from __future__ import annotations

PAIR = 10  # of listed entries, in the Schur complement
NEGLIGIBLE = 1e6  # about a millisecond in a whole solve
SMALL = 1e7  # not worth another program
SLIGHT = 2.5e7  # it takes tens or hundreds of solves to repay LLVM's optimiser
MODERATE = 1.5e8  # its matrices are small enough that LLVM's higher levels gain nothing
STACK_COMPILATION = 5e8  # a solve takes as long as compiling the code for one more stack
LARGE = 2e9  # a solve takes as long as compiling its whole program


def dense_work(n: int, rows: int) -> float:
    """For the Schur complement of so many dense constraints on one block of order n."""
    return rows * n * n * (4.0 * n + 2 * rows)


def block_work(n: int, dense_rows: int = 0) -> float:
    """For one block of order n: its products and factors, the passes over it, and its dense constraints."""
    return n * n * (24.0 * n + 400) + dense_work(n, dense_rows)
