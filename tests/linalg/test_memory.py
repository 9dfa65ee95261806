import math

import pytest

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
