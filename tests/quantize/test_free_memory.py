from types import SimpleNamespace

import psutil
import pytest
import torch

from coquant.system.free_memory import available_gpu_memory, available_memory

V1, V2 = "sys/fs/cgroup/memory", "sys/fs/cgroup"
CGROUP, MOUNTS = "proc/self/cgroup", "proc/self/mountinfo"
SYSTEM = 10_000

MACHINES = {
    "no control groups": ({}, SYSTEM),
    "no limit": ({CGROUP: "0::/", f"{V2}/memory.max": "max", f"{V2}/memory.current": 7}, SYSTEM),
    "memory in use, but for the page cache": (
        {
            CGROUP: "0::/",
            f"{V2}/memory.max": 900,
            f"{V2}/memory.current": 700,
            f"{V2}/memory.stat": "anon 400\nshmem 50\nactive_file 100\ninactive_file 150",
        },
        450,
    ),
    "a parent that its other children have filled": (
        {
            CGROUP: "0::/jobs/ours/step",
            f"{V2}/jobs/memory.max": 5000,
            f"{V2}/jobs/memory.current": 4900,
            f"{V2}/jobs/ours/memory.max": 1000,
            f"{V2}/jobs/ours/memory.current": 10,
            f"{V2}/jobs/ours/step/memory.max": "max",
        },
        100,
    ),
    "version 1 beside version 2": (
        {
            CGROUP: "5:cpu:/other\n4:memory:/job\n0::/",
            f"{V1}/memory.limit_in_bytes": 2**63 - 4096,
            f"{V1}/other/memory.limit_in_bytes": 1,
            f"{V1}/job/memory.limit_in_bytes": 800,
            f"{V1}/job/memory.usage_in_bytes": 500,
            f"{V1}/job/memory.stat": "inactive_file 1\ntotal_inactive_file 200",
        },
        500,
    ),
    "a container that sees the end of the tree, at another place": (
        {
            CGROUP: "4:cpu,memory:/docker/abc/inner",
            MOUNTS: "40 36 0:36 /docker/abc /groups rw shared:1 - cgroup cgroup rw,cpu,memory",
            "groups/inner/memory.limit_in_bytes": 300,
        },
        300,
    ),
    "a limit above what is mounted": (
        {CGROUP: "4:memory:/a/b", f"{V1}/memory.stat": "hierarchical_memory_limit 600"},
        600,
    ),
    "over the limit": ({f"{V2}/memory.max": 5, f"{V2}/memory.current": 9}, 0),
}


@pytest.mark.parametrize("machine", MACHINES)
def test_control_groups(machine, tmp_path, monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=SYSTEM))
    files, expected = MACHINES[machine]
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    assert available_memory(tmp_path) == expected


def test_cached_gpu_blocks_are_free(monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (100, 8000))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda _: 7000)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda _: 2000)
    assert available_gpu_memory(torch.device("cuda")) == 5100
