"""What each special path gains: python tests/benchmarks/special_paths.py [NAME ...]

Each family is timed in two processes, in turn: as fwjax is, and with that one path switched off. The ratio is
the geometric mean, over the family, of the time without the path over the time with it.
"""

import functools
import json
import math
import sys
import time
from pathlib import Path
from unittest import mock

import common

sys.path.insert(0, str(Path(__file__).parents[1]))


def warm(function, *arguments):
    import jax

    from fwjax._linalg.programs import compiler_options

    compiled = jax.jit(function, compiler_options=compiler_options()).lower(*arguments).compile()
    return common.median_time(lambda: jax.block_until_ready(compiled(*arguments)), 40, budget=2)[0]


def files(*names):
    """Warm solves of SDPLIB's problems."""
    import fwjax

    return [warm(fwjax.solve, fwjax.read_sdpa(common.SDPLIB / f"{name}.dat-s")) for name in names]


def layers(*sizes):
    import jax
    import layer_family

    import fwjax

    def one(n, batch):
        costs, A, b, G = layer_family.family(n, batch)
        return warm(jax.vmap(jax.grad(lambda C: (G * fwjax.solve(fwjax.Problem(C, A, b)).X).sum())), costs)

    return [one(*size) for size in sizes]


def paper(*sizes):
    """The paper's method at the width k, on max-cut of n vertices."""
    from graphs import torus

    import fwjax

    return [
        warm(functools.partial(fwjax.solve, method=fwjax.FactorWidth(k)), torus(3, n // 3)) for k, n in sizes
    ]


def cold(n, count):
    """Plain calls on so many graphs, with all their compiling."""
    from shaped_problems import theta

    import fwjax

    problems, start = [theta(n, seed, density=0.5) for seed in range(count)], time.perf_counter()
    assert all(fwjax.solve(problem).status == fwjax.Status.OPTIMAL for problem in problems)
    return [time.perf_counter() - start]


def plain_lapack(name):
    from fwjax._linalg import lapack

    return lambda *arguments, **options: getattr(lapack, name)(*arguments, **options)


def nothing(*_):
    return None


# The path: what switches it off, and the family.
PATHS = {
    "pool": (lambda: {"_methods.route.pool_width": lambda _: 0}, lambda: layers((5, 1024), (10, 256))),
    "wide pools": (lambda: {"_linalg.pool._WIDE": 0}, lambda: layers((20, 64), (20, 256))),
    "pattern as data": (lambda: {"_reformulate.pad.constraints._table": nothing}, lambda: cold(45, 10)),
    "scaling in NumPy": (lambda: {"_methods.route._level": nothing}, lambda: cold(12, 1)),
    "serial LAPACK": (
        lambda: {
            "_linalg.lapack.serial_cholesky": plain_lapack("cholesky"),
            "_linalg.lapack.serial_solve": plain_lapack("solve"),
            "_linalg.lapack._in_chunks": plain_lapack("solve"),
        },
        lambda: files("control3", "qap5", "theta1", "truss5") + layers((40, 16)),
    ),
    "characteristic polynomials": (
        lambda: {"_linalg.characteristic.MAX_ORDER": 0},
        lambda: paper((2, 30), (3, 21)),
    ),
    "probe": (lambda: {"_methods.primal_dual.thresholds.FIRST_PROBE": 0}, lambda: files("infp1", "infd1")),
    "banded products": (
        lambda: {"_data.arrangement._band": nothing},
        lambda: files("mcp124-1", "mcp250-1", "gpp250-1"),
    ),
    "held intermediates": (
        lambda: {"_systems.schur._WORTH_HOLDING": 2**60},
        lambda: files("arch0", "truss8", "qap9"),
    ),
    "terms from their covers": (
        lambda: {
            "_systems.buckets.Cover.pays": nothing,
            "_systems.buckets.Cover.ranks": property(lambda cover: cover.spans),
        },
        lambda: files("control4"),
    ),
    "gathered rows": (lambda: {"_systems.schur._MAX_GATHERED": 0}, lambda: files("arch0", "arch4")),
    "bisection for wide blocks": (
        lambda: {"_linalg.blocks.is_small": lambda _: False},
        lambda: paper((5, 12)),
    ),
}


def worker(name, is_off):
    import jax

    jax.config.update("jax_enable_x64", True)
    changes, family = PATHS[name]
    for target, value in changes().items() if is_off == "True" else ():
        mock.patch(f"fwjax.{target}", value).start()
    print(json.dumps(family()))


def main(names):
    common.use_threads(common.cores())
    print(common.table(["path", "without it"], []))
    for name in names or PATHS:
        runs = [
            common.run([sys.executable, __file__, "--worker", name, is_off], 600) for is_off in (False, True)
        ]
        if failed := [run.output for run in runs if run.code != 0]:
            sys.exit(failed[0])
        on, off = (json.loads(run.output.splitlines()[-1]) for run in runs)
        ratios = [b / a for a, b in zip(on, off, strict=True)]
        each = ", ".join(common.figure(ratio, 2) for ratio in ratios)
        print(f"| {name} | {math.prod(ratios) ** (1 / len(ratios)):.2f} ({each}) |", flush=True)


if __name__ == "__main__":
    worker(*sys.argv[2:]) if sys.argv[1:2] == ["--worker"] else main(sys.argv[1:])
