"""Checks that need a process of their own: python tests/device_scripts.py NAME [ARGUMENTS]."""

import csv
import sys
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from gpu_programs import dense, difference, every_method, layer, with_gradient
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from layer_family import family

from fwjax import ADMM, Problem, read_sdpa, solve
from fwjax._linalg import platforms, tiles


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


def accelerator_forms(*names):
    """The same answers with an accelerator's loops and kernels, whose batched LAPACK calls could hang."""
    programs = every_method() | {
        "layer": layer(10, 4),
        "large": with_gradient(*dense(66), lambda found: found.X),
        "large ADMM": with_gradient(*dense(66, method=ADMM()), lambda found: found.X),
    }
    results = []
    for platforms.CPU in (("cpu",), ()):
        jax.clear_caches()
        lowered = {name: jax.jit(programs[name][0]).lower(programs[name][1]) for name in names}
        results.append({name: one.compile()(programs[name][1]) for name, one in lowered.items()})
        if "layer" in names:
            assert ('num_batch_dims = "1"' in lowered["layer"].as_text()) == (not platforms.CPU)
    differences = {name: difference(*(result[name] for result in results)) for name in names}
    assert all(error <= 1e-5 for error in differences.values()), differences


def sdplib_forms(folder, *names):
    """An accelerator's forms give the CPU's statuses and values: by default, on every regular problem."""
    rows = csv.DictReader(Path(folder, "optima.csv").read_text().splitlines())
    names, results = names or [row["name"] for row in rows if row["kind"] == "regular"], []
    tiles.ORDER = 128  # so that these factors have several
    for platforms.CPU in (("cpu",), ()):
        jax.clear_caches()
        results.append([jax.device_get(solve(read_sdpa(f"{folder}/{name}.dat-s"))) for name in names])
    for name, *both in zip(names, *results, strict=True):
        print(name, *(f"| {int(one.status)} in {one.steps} steps, {one.objective:.9g}" for one in both))
    for name, expected, found in zip(names, *results, strict=True):
        assert found.status == expected.status, name
        np.testing.assert_allclose(found.objective, expected.objective, rtol=1e-7, err_msg=name)


def on_another_device():
    """Plain calls compute where their data is, though NumPy has worked on it between."""
    import cvxpy as cp

    import fwjax.cvxpy

    device, (costs, A, b, _) = jax.devices()[1], family(4, 1)
    problem, seen, run = jax.device_put(Problem(costs[0], A, b), device), [], fwjax._solve._along

    def watched(*arguments):
        solution = run(*arguments)
        seen.extend(solution.status.devices())
        return solution

    with mock.patch("fwjax._solve._along", watched):
        assert solve(problem).X.devices() == fwjax.bound(problem, 2).objective.devices() == {device}
        X = cp.Variable((4, 4), PSD=True)
        model = cp.Problem(cp.Minimize(cp.trace(costs[0] @ X)), [cp.trace(X) == 1])
        np.testing.assert_allclose(model.solve("FWJAX", device=device), np.linalg.eigvalsh(costs[0])[0], 1e-6)
    assert seen == [device] * 3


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
