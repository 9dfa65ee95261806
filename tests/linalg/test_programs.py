"""The bounded cache of compiled programs."""

import gc
import subprocess
import sys

import jax
import jax.extend
import numpy as np
import pytest
from compiles import compilations

from fwjax import _linalg as linalg
from fwjax._linalg.programs import KEPT, compiler_options


@pytest.fixture
def double():
    return linalg.jit(lambda x, factor=2: x * factor, static_argnames="factor")


def test_the_least_recently_used_program_goes(double):
    with compilations() as names:
        for n in (*range(1, KEPT + 1), 1, KEPT + 1, 1, 3):
            np.testing.assert_array_equal(double(np.ones(n)), np.full(n, 2))
        assert len(names) == KEPT + 1
        assert [double(np.ones(2), factor=k).tolist() for k in (2, 3)] == [[2, 2], [3, 3]]
        assert len(names) == KEPT + 3


@pytest.mark.parametrize("transform", [lambda f: f, jax.vmap])
def test_what_goes_is_freed(double, transform):
    def alive(sizes):
        for n in sizes:
            transform(double)(np.ones((2, n)))
        gc.collect()
        return len(jax.extend.backend.get_backend().live_executables())

    assert alive(range(1, KEPT + 2)) >= alive(range(KEPT + 2, KEPT + 12))


def test_importing_changes_no_setting():
    code = (
        "import os, jax; before = jax.config.values, dict(os.environ); import fwjax, fwjax._cli\n"
        "assert all(jax.config.values[name] == value for name, value in before[0].items())\n"
        "assert dict(os.environ) == before[1]"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_level_in_xla_flags_is_not_overridden(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "")
    assert compiler_options(1)["xla_backend_optimization_level"] == 1
    monkeypatch.setenv("XLA_FLAGS", "--xla_backend_optimization_level=0")
    assert "xla_backend_optimization_level" not in compiler_options(1)
