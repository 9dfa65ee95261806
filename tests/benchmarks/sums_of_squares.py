"""The SDSOS bound of dense quartic forms on the sphere, beside Clarabel on the second-order cone program.

python tests/benchmarks/sums_of_squares.py [VARIABLES ...] [--alone] [--by-hand] [--broyden]
"""

import resource
import sys
from pathlib import Path

import common
import jax

sys.path.insert(0, str(Path(__file__).parents[1]))
import polynomials

import fwjax
from fwjax import sos


def timed(call, repeats=5):
    seconds, result = common.median_time(lambda: jax.block_until_ready(call()), repeats, budget=6)
    return result, seconds


def row(n):
    form, making = timed(lambda: polynomials.quartic_form(n))
    if "--by-hand" in sys.argv:
        found = fwjax.bound(polynomials.as_problem(*form))
        return [n, fwjax.Status(found.status).name, f"{-found.objective:.6f}"]
    found, first = timed(lambda: polynomials.on_sphere(*form, 2), repeats=1)
    # With no step allowed, what is left is building the program and setting the solver up.
    building = making + timed(lambda: polynomials.on_sphere(*form, 2, max_steps=0))[1]
    seconds = timed(lambda: polynomials.on_sphere(*form, 2))[1]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
    cells = [n, fwjax.Status(found.status).name, f"{found.objective:.6f}", int(found.solution.steps)]
    cells += [*map(common.figure, (first, seconds, building)), peak]
    if "--alone" in sys.argv:
        return cells
    model = polynomials.as_cone_program(*form)
    value, peer = common.median_of(
        lambda: (model.solve(solver="CLARABEL"), model.solver_stats.solve_time), lambda run: run[1], budget=6
    )
    return [*cells, f"{value:.6f}", common.figure(peer), common.figure(seconds / peer)]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if "--broyden" in sys.argv:
        print(sos.minimize(polynomials.broyden(15), k=2, group=34))
        print(sos.minimize(polynomials.broyden(30), k=2))
    header = [
        "variables",
        "status",
        "bound",
        "steps",
        "first call",
        "seconds",
        "of which building",
        "peak MB",
    ]
    header += ["Clarabel's bound", "its seconds", "ratio"]
    rows = [row(int(n)) for n in [n for n in sys.argv[1:] if n.isdigit()] or (20, 30, 40)]
    print(common.table(header[: len(rows[0])], rows))
