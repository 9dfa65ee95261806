"""The commands' options."""

from __future__ import annotations

import argparse
import contextlib
from collections.abc import Callable

import fwjax
from fwjax._sdpa.reader import DUPLICATES

_EXIT = "Exit status: 0 for an optimum or a certificate, 1 for no verdict, 2 for bad input."


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="fwjax", description="Solve or bound the semidefinite program in an SDPA file.", epilog=_EXIT
    )
    top.add_argument("--version", action="version", version=f"fwjax {fwjax.__version__}")
    commands = top.add_subparsers(dest="command", required=True)

    solve = commands.add_parser(
        "solve",
        help="solve the program",
        description="Solve min c'x subject to sum_i x_i F_i - F0 psd, and its dual max <F0, Y>.",
        epilog=_EXIT,
    )
    add = solve.add_argument
    add("--width", type=_integer(2), metavar="K", help="use the factor-width method, with blocks of width K")
    add("--long-steps", action="store_true", help="its accelerated variant (K is 2 unless given)")
    add("--group", type=_integer(1), metavar="G", help="make its blocks of K groups of G indices")
    add("--low-rank", action="store_true", help="work on a factor V of Y = V V', for large sparse problems")
    add("--rank", type=_integer(1), metavar="R", help="the same, with V held to R columns")
    add("--admm", action="store_true", help="use a first-order method, for very many constraints")
    add("--output", metavar="F", help="write the solution: NumPy's format if F ends in .npz, else CSDP's")
    add("--verbose", action="store_true", help="print every step on standard error")

    bound = commands.add_parser(
        "bound",
        help="bound its optimum from both sides",
        description="Bound the optimum by restricting each side in turn to the factor-width cone.",
        epilog=_EXIT,
    )
    add = bound.add_argument
    add("--width", type=_integer(1), default=2, metavar="K", help="the factor width (default: 2)")
    add("--group", type=_integer(1), default=1, metavar="G", help="make blocks of K groups of G indices")
    add(
        "--blocks",
        choices=["all", "graph"],
        default="all",
        help="every subset of K indices (the default), or blocks of at most K from the sparsity graph",
    )
    add("--rounds", type=_integer(0), default=0, metavar="R", help="tighten the bounds by R rescalings")

    for add in (solve.add_argument, bound.add_argument):
        add("file", metavar="FILE", help="an SDPA file: sparse or dense, plain or compressed")
        add(
            "--tol",
            type=_tolerance,
            metavar="T",
            help="the relative tolerance (1e-8; low rank and ADMM: 1e-6)",
        )
        add("--max-steps", type=_integer(1), metavar="N", help="stop after N steps")
        add("--duplicates", choices=DUPLICATES, default="error", help="what an entry given twice means")
        add("--json", action="store_true", help="print one JSON object")
    return top


def _integer(least: int) -> Callable[[str], int]:
    def convert(text: str) -> int:
        with contextlib.suppress(ValueError):
            if least <= int(text) < 2**31:
                return int(text)
        raise argparse.ArgumentTypeError(f"must be an integer from {least} to {2**31 - 1}, not {text!r}")

    return convert


def _tolerance(text: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 < float(text) < 1:
            return float(text)
    raise argparse.ArgumentTypeError(f"must be a number between 0 and 1, such as 1e-6, not {text!r}")
