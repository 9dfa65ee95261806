"""Compiles for an H100 with no GPU present, and counts: python tests/benchmarks/h100.py [NAME ...]

It needs jax's CUDA plugin (pip install 'jax[cuda13]'). Nothing runs on a GPU. The counts are read from XLA's
final program, for the least step: one with no trip of a loop that lacks a static count, and the shorter side
of each branch. A launch is a fusion, a copy or a call of a library. A wait is a branch, or a test of such a
loop. With --tree the loops and branches are printed too, each with its own launches.

With --every it compiles every entry point with its gradient instead, in float64 and in float32.
"""

import argparse
import os
import re
import sys
from pathlib import Path
from typing import NamedTuple

import common

os.environ["JAX_PLATFORMS"] = "cpu"  # or the plugin looks for a driver
sys.path.insert(0, str(Path(__file__).parents[1]))

import gpu_programs as programs
import jax
from jax.experimental import topologies

import fwjax

# What XLA needs to know of an H100 SXM, from its data sheet.
DEVICE = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 2**10,
    "threads_per_core_limit": 2**11,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 79 * 2**30,
    "memory_bandwidth": 335 * 10**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{ major: 9 }",
}

PROGRAMS = {
    "layer": ("the layer's gradient, n = 10, batch of 1,024", lambda: programs.layer(10, 1024)),
    "dense": ("`PrimalDual`, dense, n = 100", lambda: programs.dense(100)),
    "max-cut": ("`PrimalDual`, max-cut, n = 200", lambda: programs.max_cut(10, 20)),
    "FactorWidth": (
        "`FactorWidth(2)`, max-cut, n = 20",
        lambda: programs.max_cut(4, 5, method=fwjax.FactorWidth(2)),
    ),
    "LowRank": ("`LowRank`, max-cut, n = 800", lambda: programs.max_cut(20, 40, method=fwjax.LowRank())),
    "ADMM": ("`ADMM`, max-cut, n = 200", lambda: programs.max_cut(10, 20, method=fwjax.ADMM())),
}


def compiled(function, point):
    jax.devices()  # loads the plugin
    fields = " ".join(f"{name}: {value}" for name, value in DEVICE.items())
    target = f'gpu_device_info {{ {fields} }} platform_name: "CUDA" dnn_version_info {{ major: 9 minor: 10 }}'
    (device,) = topologies.get_topology_desc("h100", "cuda", target_config=target, topology="1x1x1").devices
    sharding = jax.NamedSharding(jax.sharding.Mesh([device], "gpu"), jax.P())
    real = jax.dtypes.canonicalize_dtype(point.dtype)
    there = jax.ShapeDtypeStruct(point.shape, real, sharding=sharding)
    return jax.jit(function).lower(there).compile()


class Part(NamedTuple):
    """The whole program, a loop or a branch. `trips` is None where the host decides."""

    kind: str
    trips: int | None
    launches: int
    parts: list
    is_step: bool = False

    @classmethod
    def of(cls, text):
        lines = {}
        for line in text.splitlines():
            if line.endswith("{") and not line.startswith(" "):
                own = lines[line.split()[0].lstrip("%")] = []
            elif line.startswith(" ") and lines:
                own.append(line)

        def read(kind, trips, names, is_step=False):
            launches, parts = 0, []
            for line in (line for name in names for line in lines[name]):
                operation = re.search(r" ([a-z-]+)\((%|\))", line)
                operation = operation and operation[1]
                if operation == "while":
                    count = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
                    inner = re.findall(rf"(?:body{'' if count else '|condition'})=%([\w.-]+)", line)
                    is_main = bool(re.search(r'op_name="[^"]*\bsteps\)*/(vmap\(\)/)*while"', line))
                    parts.append(read("loop", count and int(count[1]), inner, is_main))
                elif operation == "conditional":
                    inner = re.findall(
                        r"%([\w.-]+)", "".join(re.findall(r"_computations?=({.*?}|\S+)", line))
                    )
                    parts.append(cls("branch", None, 0, [read("side", 1, [name]) for name in inner]))
                elif operation == "call":
                    parts.append(read("call", 1, re.findall(r"to_apply=%([\w.-]+)", line)))
                else:
                    launches += operation in ("fusion", "copy", "custom-call", "sort", "fusion-start")
            return cls(kind, trips, launches, parts, is_step)

        return read("program", 1, ["ENTRY"])

    def everything(self):
        return [self, *(inner for part in self.parts for inner in part.everything())]

    def cost(self):
        """The launches and the waits of the cheapest way through it."""
        launches, waits = self.launches, 0
        for part in self.parts:
            if part.kind == "branch":
                own = min(side.cost() for side in part.parts)
            else:
                own = [(part.trips or 0) * count for count in part.cost()]
            launches, waits = launches + own[0], waits + own[1] + (part.trips is None)
        return launches, waits

    def show(self, depth=0):
        count = f" x {self.trips or '?'}" if self.kind == "loop" else ""
        print(f"{'  ' * depth}{self.kind}{count}: {self.launches}{' (a step)' * self.is_step}")
        for part in self.parts:
            part.show(depth + 1)


def counts(name, shows_tree=False):
    program = compiled(*PROGRAMS[name][1]())
    whole, memory = Part.of(program.as_text()), program.memory_analysis()
    if shows_tree:
        whole.show()
    launches, waits = [part for part in whole.everything() if part.is_step][
        -1
    ].cost()  # a start may come first
    return {
        "launches": launches,
        "waits": waits + 1,
        "places": sum(part.trips is None for part in whole.everything()),
        "bytes": memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of {', '.join(PROGRAMS)}; by default all")
    parser.add_argument("--tree", action="store_true")
    parser.add_argument("--every", action="store_true")
    options = parser.parse_args()
    if options.every:
        for dtype in ("float64", "float32"):
            for name, program in programs.every_method(dtype).items():
                if name in (options.names or [name]):
                    compiled(*program)
                    print(f"{name} compiles in {dtype}", flush=True)
        return
    if unknown := set(options.names) - set(PROGRAMS):
        parser.error(f"there is no program {', '.join(unknown)}")
    jax.config.update("jax_enable_x64", True)
    print(common.table(["program", "launches a step", "waits a step", "places that wait", "MB"], []))
    for name in options.names or PROGRAMS:
        *numbers, size = counts(name, options.tree).values()
        print(
            f"| {PROGRAMS[name][0]} | {' | '.join(map(str, numbers))} | {common.figure(size / 1e6, 2)} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
