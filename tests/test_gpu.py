"""What can be checked of a GPU without one: the programs that XLA makes, and the choices for its data."""

import os
import pkgutil
import re
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from layer_family import family, reference

import fwjax
from fwjax._linalg import devices, memory, platforms

needs_plugin = pytest.mark.skipif(
    not any(re.fullmatch(r"jax_cuda\d+_plugin", module.name) for module in pkgutil.iter_modules()),
    reason="compiling for a GPU needs jax's CUDA plugin: pip install 'jax[cuda13]'",
)


def h100(*arguments):
    env = {name: value for name, value in os.environ.items() if not name.startswith(("XLA_FLAGS", "JAX_"))}
    command = [sys.executable, Path(__file__).parent / "benchmarks" / "h100.py", *arguments]
    done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=550)
    assert done.returncode == 0, done.stderr[-2000:]
    return done.stdout


@needs_plugin
@pytest.mark.parametrize(
    "name, most",
    [
        ("layer", (240, 6, 10)),
        ("dense", (410, 6, 7)),
        ("FactorWidth", (85, 6, 28)),
        ("LowRank", (70, 4, 7)),
        ("ADMM", (55, 2, 7)),
    ],
)
def test_launches_waits_and_places_on_an_h100(name, most):
    counts = np.array(h100(name).splitlines()[-1].split("|")[2:5], int)
    assert np.all((counts > 0) & (counts <= most)), counts


@needs_plugin
@pytest.mark.parametrize(
    "name", ["PrimalDual", "PrimalDual, sparse", "FactorWidth", "LowRank", "ADMM", "bound", "sos"]
)
def test_each_gradient_compiles_for_an_h100_in_both_precisions(name):
    assert h100("--every", name).count("compiles in") == 2


def test_the_memory_guard_reads_the_device(monkeypatch):
    small = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 1000})
    monkeypatch.delenv("FWJAX_MEMORY_GB", raising=False)
    monkeypatch.setattr(memory, "default_device", lambda: small)
    costs, A, b, _ = family(4, 3)
    with pytest.raises(MemoryError, match=r"the device .* has 1 kB"):
        fwjax.solve(fwjax.Problem(costs[0], A, b))

    batch = jax.jit(jax.vmap(lambda C: memory.guarded(C, [(400, C)], "This"))).trace(costs)
    batch.lower(lowering_platforms=("cpu",))
    with pytest.raises(MemoryError, match=r"batch of 3 needs about 1.2 kB of memory, but the device"):
        batch.lower(lowering_platforms=("cuda",))


def test_a_large_problem_on_an_accelerator_is_not_copied_to_the_host(monkeypatch):
    costs, A, b, G = family(4, 1)
    problem, copied, as_array = jax.device_put(fwjax.Problem(costs[0], A, b)), [], np.asarray

    def watched(array, *arguments, **options):
        copied.extend([array.size] if isinstance(array, jax.Array) else [])
        return as_array(array, *arguments, **options)

    monkeypatch.setattr(devices, "is_accelerator", lambda _: True)
    monkeypatch.setattr(devices, "_MOST_COPIED", 50)
    with monkeypatch.context() as inner:
        inner.setattr(np, "asarray", watched)
        solution = fwjax.solve(problem, time_limit=100)
    assert max(copied, default=0) <= 1
    np.testing.assert_allclose(solution.X, reference(costs[0], A, b, G)[0], atol=1e-6)


def test_cvxpy_keeps_a_tiny_model_on_the_cpu(monkeypatch):
    from fwjax.cvxpy import _solver

    monkeypatch.setattr(platforms, "CPU", ())  # the default device is then taken for an accelerator
    tiny, large = (fwjax.examples.max_cut(np.ones((n, n))) for n in (5, 300))
    assert _solver._device(None, tiny) == _solver._device("cpu", large) == jax.devices("cpu")[0]
    assert _solver._device(None, large) is None
    with pytest.raises(ValueError, match="no such platform"):
        _solver._device("abacus", tiny)
    with pytest.raises(TypeError, match="device must be"):
        _solver._device(0, tiny)
