"""Compiles for an H100 with no GPU present: python tests/benchmarks/h100.py [NAME ...]

It needs jax's CUDA plugin (pip install 'jax[cuda13]'). Nothing runs on a GPU. It compiles every entry point
with its gradient, in float64 and in float32. With --vertices it compiles `LowRank()` for max-cut on a random
graph instead, and prints the memory that XLA plans.
"""

import argparse
import os
import sys
from pathlib import Path

os.environ["JAX_PLATFORMS"] = "cpu"  # or the plugin looks for a driver
sys.path.insert(0, str(Path(__file__).parents[1]))

import gpu_programs as programs
import jax
from graphs import random_graph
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


def compiled(function, point):
    jax.devices()  # loads the plugin
    fields = " ".join(f"{name}: {value}" for name, value in DEVICE.items())
    target = f'gpu_device_info {{ {fields} }} platform_name: "CUDA" dnn_version_info {{ major: 9 minor: 10 }}'
    (device,) = topologies.get_topology_desc("h100", "cuda", target_config=target, topology="1x1x1").devices
    sharding = jax.NamedSharding(jax.sharding.Mesh([device], "gpu"), jax.P())

    def there(array):
        return jax.ShapeDtypeStruct(
            array.shape, jax.dtypes.canonicalize_dtype(array.dtype), sharding=sharding
        )

    return jax.jit(function).lower(jax.tree.map(there, point)).compile()


def low_rank(vertices):
    jax.config.update("jax_enable_x64", True)
    os.environ["FWJAX_MEMORY_GB"] = str(0.75 * DEVICE["device_memory_size"] / 1e9)  # what JAX reserves

    def factor(problem):
        return fwjax.solve(problem, fwjax.LowRank()).factor

    program = compiled(factor, random_graph(vertices))
    memory, width = program.memory_analysis(), program.out_info.shape[1]
    size = memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
    print(f"width {width}: {size / 1e9:.1f} GB, which is {size / (8 * vertices * width):.1f} factors")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="those of gpu_programs.every_method; by default all")
    parser.add_argument("--vertices", type=int)
    options = parser.parse_args()
    if options.vertices:
        return low_rank(options.vertices)
    for dtype in ("float64", "float32"):
        for name, program in programs.every_method(dtype).items():
            if name in (options.names or [name]):
                compiled(*program)
                print(f"{name} compiles in {dtype}", flush=True)


if __name__ == "__main__":
    main()
