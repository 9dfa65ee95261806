"""Checks that need a process of their own: python tests/device_scripts.py NAME [ARGUMENTS]."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from layer_family import family

from fwjax import Problem, solve


def batched_gradient(data, dtype=None):
    return jax.vmap(jax.grad(lambda C: jnp.sum(data.G * solve(Problem(C, data.A, data.b), dtype=dtype).X)))


def two_solves():
    """Batched LAPACK calls would deadlock here, on jaxlib 0.10.2."""
    data = family(17, 4)
    gradient = batched_gradient(data)
    both = jax.jit(lambda a, b: (gradient(a), gradient(b)))
    for _ in range(300):
        first, second = jax.block_until_ready(both(data.costs, data.costs[::-1]))
    np.testing.assert_allclose(first, second[::-1], atol=1e-8)


def sharded_batch(how):
    data, mesh, rows = family(18, 8), Mesh(jax.devices(), ("batch",)), PartitionSpec("batch")
    gradient = batched_gradient(data)
    costs = jax.make_array_from_callback(data.costs.shape, NamedSharding(mesh, rows), data.costs.__getitem__)
    spread = (
        jax.shard_map(gradient, mesh=mesh, in_specs=rows, out_specs=rows) if how == "manual" else gradient
    )
    found, expected = jax.jit(spread)(costs), np.asarray(jax.jit(gradient)(data.costs))
    assert len(found.sharding.device_set) == jax.device_count() > 1
    for shard in found.addressable_shards:
        np.testing.assert_allclose(shard.data, expected[shard.index], atol=1e-9)


def distributed(port, rank):
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address, 2, int(rank), coordinator_bind_address=address, initialization_timeout=120
    )
    sharded_batch("manual")
    jax.distributed.shutdown()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    globals()[sys.argv[1]](*sys.argv[2:])
    print("passed")
