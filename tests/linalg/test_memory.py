import math

import jax
import numpy as np
import pytest

import fwjax
from fwjax._linalg import memory


def test_refusal_gives_need_limit_and_advice(monkeypatch):
    monkeypatch.setenv("FWJAX_MEMORY_GB", "2")
    memory.require(2e9, "This")
    with pytest.raises(
        MemoryError, match=r"This needs about 3.5 TB of memory, but .* 2 GB\. Do less\."
    ) as caught:
        memory.require(3.5e12, "This", "Do less.")
    assert isinstance(caught.value, ValueError)
    with pytest.raises(MemoryError, match=r"1\.3e\+301 bytes"):
        memory.require(13 * 10**300, "This")
    with pytest.raises(MemoryError, match=r"e\+600 bytes"):
        memory.require(math.comb(2000, 1000), "This")


def test_limit_can_be_lifted_but_not_garbled(monkeypatch):
    monkeypatch.setenv("FWJAX_MEMORY_GB", "inf")
    memory.require(1e30, "This")
    monkeypatch.setenv("FWJAX_MEMORY_GB", "8G")
    with pytest.raises(ValueError, match="positive number of gigabytes"):
        memory.require(1, "This")


def test_limits_of_control_groups_and_their_ancestors_are_found(tmp_path):
    files = {
        "cgroup": "5:cpu:/other\n4:memory:/job\n0::/user/app\n",
        "memory/job/memory.limit_in_bytes": "300\n",
        "user/app/memory.max": "max\n",
        "user/memory.max": "200\n",
        "other/memory.max": "1\n",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert sorted(memory._cgroup_limits(tmp_path / "cgroup", tmp_path)) == [200, 300]
    assert not list(memory._cgroup_limits(tmp_path / "absent", tmp_path))


def cycle_cut(weight):
    ring = np.roll(np.eye(300), 1, axis=0)
    return fwjax.examples.max_cut(weight * ring)


def value(weight):
    return fwjax.solve(cycle_cut(weight)).objective


@pytest.mark.parametrize(
    ("function", "shape"),
    [
        (jax.vmap(value), (4000,)),
        (jax.vmap(jax.vmap(jax.jit(value))), (100, 40)),
        (jax.vmap(jax.grad(jax.jit(value))), (4000,)),
        (jax.vmap(lambda weight: fwjax.bound(cycle_cut(weight), group=100).objective), (4000,)),
    ],
)
def test_a_batch_that_cannot_fit_is_refused(monkeypatch, function, shape):
    monkeypatch.setenv("FWJAX_MEMORY_GB", "24")
    with pytest.raises(MemoryError, match=r"in a batch of 4,000 needs about [\d.]+ GB.*jax\.lax\.map"):
        jax.jit(function).lower(np.ones(shape))


def test_what_a_batch_shares_counts_once(monkeypatch):
    monkeypatch.setenv("FWJAX_MEMORY_GB", "1")

    def work(own, shared):
        return memory.guarded(own, [(1e6, own), (9e8, shared)], "This")

    assert (jax.vmap(work, (0, None))(np.ones(100), np.ones(100)) == 1).all()
    with pytest.raises(MemoryError, match=r"This in a batch of 100 needs about 90.1 GB"):
        jax.vmap(work)(np.ones(100), np.ones(100))
