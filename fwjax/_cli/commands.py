"""`fwjax solve` and `fwjax bound`. Each returns whether it reached a verdict."""

from __future__ import annotations

import contextlib
import functools
import math
import sys
import time
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import jax

import fwjax
from fwjax._cli import output, process, report
from fwjax._sdpa.reader import read_source
from fwjax._verify import proved_bounds


def solve(options: Namespace) -> bool:
    if options.output is not None:
        output.check_destination(options.output, options.file)
    method = _method(options)
    run = functools.partial(
        fwjax.solve, method=method, tol=options.tol, max_steps=options.max_steps, verbose=options.verbose
    )
    with process.interruptible():
        problem, merge = read_source(options.file, options.duplicates)
        if options.verbose:
            print("The steps minimise -<F0, Y>, so their objective is minus the file's.", file=sys.stderr)
        solution, times = _timed(run, problem, None if options.verbose else "solving")
    proved = report.of_bounds(-math.inf, math.inf)
    try:
        if options.output is not None:
            output.write_solution(options.output, solution, merge)
        with process.interruptible():
            proved = report.of_bounds(*proved_bounds(problem, solution))
    finally:  # a full disk must not cost the result too
        report.show(report.of_solution(solution) | proved | times, options.json)
    return report.status_name(solution) in report.VERDICTS


def bound(options: Namespace) -> bool:
    if options.blocks == "graph" and (options.group > 1 or options.rounds):
        raise ValueError("--blocks graph does not go with --group or --rounds: raise --width instead.")
    run = functools.partial(
        fwjax.bound,
        k=options.width,
        blocks=options.blocks,
        group=options.group,
        rounds=options.rounds,
        tol=options.tol,
        max_steps=options.max_steps,
    )
    fields: dict[str, Any] = dict.fromkeys(
        ["lower", "upper", "proved_lower", "proved_upper", "lower_status", "upper_status"]
    )
    with process.interruptible():
        problem = read_source(options.file, options.duplicates).problem
        for name, side in (("lower", "upper"), ("upper", "lower")):  # the sides swap with the sign
            solution, times = _timed(functools.partial(run, side=side), problem, f"{name} bound")
            fields |= {name: 0.0 - float(solution.objective), f"{name}_status": report.status_name(solution)}
            fields[f"proved_{name}"] = report.of_bounds(*proved_bounds(problem, solution))[f"proved_{name}"]
            for key, value in ({"steps": int(solution.steps)} | times).items():
                fields[key] = fields.get(key, 0) + value
            del solution  # the other side needs the room
    report.show(fields, options.json)
    return {fields["lower_status"], fields["upper_status"]} <= report.VERDICTS


def _method(options: Namespace) -> fwjax.FactorWidth | fwjax.LowRank | fwjax.ADMM | None:
    is_factor_width = options.width or options.long_steps or options.group
    if options.admm:
        if is_factor_width or options.low_rank or options.rank:
            raise ValueError("--admm does not go with the options of another method.")
        return fwjax.ADMM()
    if options.low_rank or options.rank:
        if is_factor_width:
            raise ValueError("--low-rank and --rank do not go with --width, --long-steps or --group.")
        return fwjax.LowRank(options.rank)
    if is_factor_width:
        return fwjax.FactorWidth(options.width or 2, group=options.group or 1, long_steps=options.long_steps)
    return None


def _timed(
    run: Callable, problem: fwjax.Problem, label: str | None
) -> tuple[fwjax.Solution, dict[str, float]]:
    """Time the compiler apart from the rest. Without a `label` the run shows its own progress."""
    start, compiler = time.perf_counter(), process.Compiler()
    ticking = process.ticking(lambda: "compiling" if compiler.is_busy else str(label))
    with compiler, ticking if label else contextlib.redirect_stdout(sys.stderr):
        solution = jax.block_until_ready(run(problem))
        jax.effects_barrier()
    seconds = time.perf_counter() - start - compiler.seconds
    return solution, {"seconds": seconds, "compile_seconds": compiler.seconds}
