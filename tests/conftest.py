import gc
import os
from importlib import import_module
from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")

# Compiling dominates, and this is three times as quick. Subprocesses inherit it.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
_emitters = " --xla_cpu_use_fusion_emitters=false" * (jax.__version_info__ < (0, 11))  # gone from later XLA
os.environ.setdefault(
    "XLA_FLAGS",
    f"--xla_backend_optimization_level=0{_emitters} --xla_cpu_parallel_codegen_split_count=1"
    " --xla_disable_hlo_passes=while-loop-invariant-code-motion,tree_reduction_rewriter"
    ",simplify-while-loops,while-loop-trip-count-annotator",  # they copy a loop to count its trips
)
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
jax.config.update("jax_traceback_in_locations_limit", int(os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"]))
gc.set_threshold(200_000, 20, 100)  # tracing makes millions of objects, and next to no cycles

SHARED = Path(__file__).resolve().parents[2] / "shared"

# The quick tier, by the start of a test's path.
QUICK = (
    *(
        "data/",
        "linalg/",
        "sdpa/",
        "released/",
        "test_verify",
        "test_theory",
        "cones/test_cone",
        "cli/test_cli_",
    ),
    *("systems/test_operator", "systems/test_sparse", "reformulate/test_scale", "bounds/test_shared"),
    *("methods/primal_dual/test_verdicts", "methods/low_rank/test_cert", "derivatives/test_derivatives"),
    *("methods/factor_width/test_factor_width_paper", "cvxpy/test_cvxpy_presolve", "cvxpy/test_cvxpy_forms"),
    *("test_statuses", "reformulate/test_faces.py", "sos/test_polynomials", "test_scale_and_use"),
)


def pytest_itemcollected(item):
    if item.path.relative_to(Path(__file__).parent).as_posix().startswith(QUICK):
        item.add_marker(pytest.mark.quick)


@pytest.fixture(autouse=True)
def _no_call_has_been_repeated(monkeypatch):
    """Which program a plain call runs must not depend on the tests before."""
    monkeypatch.setattr("fwjax._methods.repeats.ledger", import_module("fwjax._methods.repeats").Ledger())


@pytest.fixture
def on_cpu():
    """For a test of what only a CPU does, where the default device is another."""
    with jax.default_device(jax.local_devices(backend="cpu")[0]):
        yield


def _third_party(name):
    if not (SHARED / name).is_dir():
        pytest.skip(f"the third-party files in ../shared/{name} are absent")
    return SHARED / name


@pytest.fixture
def sdplib():
    """The folder of SDPLIB problems."""
    return _third_party("sdplib")


@pytest.fixture
def sdpa_files():
    """The folder of SDPA files written by other programs."""
    return _third_party("sdpa-files")
