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
from compiles import compilations
from layer_family import family, reference

import fwjax
from fwjax import _costs as costs
from fwjax._linalg import devices, memory, platforms
from fwjax._methods import route
from fwjax._methods.low_rank import rank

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
def test_a_wide_factor_fits_on_an_h100():
    width, copies = re.search(r"width (\d+): .* is ([\d.]+) factors", h100("--vertices", "100000")).groups()
    assert int(width) == 448 and float(copies) <= rank.COPIES


@needs_plugin
@pytest.mark.parametrize(
    "name", ["PrimalDual", "PrimalDual, sparse", "FactorWidth", "LowRank", "ADMM", "bound", "sos"]
)
def test_each_gradient_compiles_for_an_h100_in_both_precisions(name):
    assert h100(name).count("compiles in") == 2


def test_the_memory_guard_reads_the_device(monkeypatch):
    small = SimpleNamespace(platform="gpu", memory_stats=lambda: stats)
    stats = {"bytes_limit": 10**9, "bytes_in_use": 10**9 - 2**28 - 1000}  # `eigh` needs 2^28
    monkeypatch.delenv("FWJAX_MEMORY_GB", raising=False)
    monkeypatch.setattr(memory, "default_device", lambda: small)
    C, A, b, _ = family(4, 3)
    with pytest.raises(MemoryError, match=r"the device .* has room for 1 kB"):
        fwjax.solve(fwjax.Problem(C[0], A, b))

    batch = jax.jit(jax.vmap(lambda C: memory.guarded(C, [(400, C)], "This"))).trace(C)
    batch.lower(lowering_platforms=("cpu",))
    with pytest.raises(MemoryError, match=r"batch of 3 needs about 1.2 kB of memory, but the device"):
        batch.lower(lowering_platforms=("cuda",))


def test_a_large_problem_on_an_accelerator_is_not_copied_to_the_host(monkeypatch):
    (C,), A, b, G = family(4, 1)
    problem, copied, as_array = jax.device_put(fwjax.Problem(C, A, b)), [], np.asarray

    def watched(array, *arguments, **options):
        copied.extend([array.size] if isinstance(array, jax.Array) else [])
        return as_array(array, *arguments, **options)

    monkeypatch.setattr(devices, "is_accelerator", lambda _: True)
    monkeypatch.setattr(devices, "_MOST_COPIED", 50)
    with monkeypatch.context() as inner:
        inner.setattr(np, "asarray", watched)
        solution = fwjax.solve(problem, time_limit=100)
    assert max(copied, default=0) <= 1
    np.testing.assert_allclose(solution.X, reference(C, A, b, G)[0], atol=1e-6)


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


@pytest.mark.parametrize("method", [None, fwjax.ADMM()], ids=repr)
def test_an_eager_call_on_an_accelerator_compiles_once(monkeypatch, method):
    monkeypatch.setattr(route, "is_accelerator", lambda _: True)
    monkeypatch.setattr(costs, "COMPILATION", 1)  # a CPU would move to another program at the second call
    (C, *_), A, b, _ = family(3, 8)
    fwjax.solve(fwjax.Problem(C, A, b), method)
    with compilations() as names:
        for _ in range(3):
            assert int(fwjax.solve(fwjax.Problem(C, A, b), method).status) == fwjax.Status.OPTIMAL
    assert names == []
