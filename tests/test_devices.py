"""Accelerators, several devices and processes, and the CPU's deadlock."""

import os
import re
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest
from device_scripts import batched_gradient
from layer_family import family

from fwjax import examples, solve


def run(*arguments, devices=1, **settings):
    # A proxy has no part in connections on loopback.
    env = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    env |= {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"} | settings
    command = [sys.executable, Path(__file__).with_name("device_scripts.py"), *map(str, arguments)]
    done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=400)
    assert done.returncode == 0 and "passed" in done.stdout, done.stderr[-2000:]


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_lowering_for_accelerators_needs_no_host(platform):
    with jax.enable_x64(False):
        data = jax.tree.map(np.float32, family(20, 4))
        sparse = examples.max_cut(np.ones((70, 70), np.float32))
        dtype = np.float32 if platform == "tpu" else None
        gradient = batched_gradient(data, dtype=dtype)
        program = jax.jit(lambda costs, problem: (gradient(costs), solve(problem, dtype=dtype).objective))
        exported = jax.export.export(program, platforms=[platform])(data.costs, sparse)
    text = exported.mlir_module()
    assert not re.search(r"custom_call @\w*(callback|lapack)", text) and ("xf64>" in text) == (not dtype)
    assert all("HIGHEST" in line for line in text.splitlines() if "dot_general %" in line and "f32>" in line)


def test_no_batched_lapack_call_reaches_the_cpu(on_cpu):
    data = family(20, 4)
    text = jax.jit(batched_gradient(data)).lower(data.costs).as_text()
    assert set(re.findall(r'num_batch_dims = "(\d+)"', text)) == {"0"}


@pytest.mark.parametrize(
    "names",
    [("layer", "large", "PrimalDual, sparse", "sos"), ("FactorWidth", "LowRank", "large ADMM", "bound")],
)
def test_an_accelerators_forms_give_the_same_answers(names):
    run("accelerator_forms", *names, PJRT_NPROC="16")  # so many threads that none waits for ever


def test_an_accelerators_forms_on_ill_conditioned_problems(sdplib):
    run("sdplib_forms", sdplib, "control3", "truss5", "arch0", PJRT_NPROC="16")


def test_the_data_or_an_option_chooses_the_device():
    run("on_another_device", devices=2)


def test_two_batched_solves_in_one_jit_do_not_hang():
    run("two_solves")


@pytest.mark.parametrize("how", ["manual", "automatic"])
def test_a_batch_across_devices(how):
    run("sharded_batch", how, devices=4)


def test_a_batch_across_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda rank: run("distributed", port, rank), range(2)))


def test_importing_changes_no_setting_and_needs_no_extra():
    code = """
import sys, jax
before = dict(jax.config.values)
import fwjax
assert all(jax.config.values[name] == value for name, value in before.items())
assert not {"cvxpy", "matplotlib"} & sys.modules.keys()
assert fwjax.plot.__name__ == "fwjax.plot"
"""
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)
