"""Batch systems and shared file systems, as far as one machine can stand in for them."""

import os
import subprocess
import sys
from functools import partial
from types import SimpleNamespace

import psutil
import pytest

from rrff_fenicsx.parallel import cgroups
from rrff_fenicsx.parallel.collective import on_root
from rrff_fenicsx.parallel.launch import launcher_mismatch, ranks_on_this_node, slurm_doubt
from rrff_fenicsx.parallel.memory import available_bytes, require_memory
from rrff_fenicsx.parallel.threads import cores_per_rank

JOBS = {
    2: {
        "proc/self/cgroup": "0::/slurm/job_7/step_0\n",
        "sys/fs/cgroup/slurm/job_7/step_0/memory.max": "max",
        "sys/fs/cgroup/slurm/job_7/step_0/cpu.max": "max 100000",
        "sys/fs/cgroup/slurm/job_7/memory.max": "8000",
        "sys/fs/cgroup/slurm/job_7/memory.current": "5000",
        "sys/fs/cgroup/slurm/job_7/memory.stat": "anon 3000\ninactive_file 2000\n",
        "sys/fs/cgroup/slurm/job_7/cpu.max": "250000 100000",
        "sys/fs/cgroup/slurm/job_8/memory.max": "10",
    },
    1: {
        "proc/self/cgroup": "4:memory:/slurm/job_7/step_0\n2:cpu,cpuacct:/slurm/job_7\n0::/\n",
        "sys/fs/cgroup/memory/memory.limit_in_bytes": "9223372036854771712",
        "sys/fs/cgroup/memory/slurm/job_7/memory.limit_in_bytes": "8000",
        "sys/fs/cgroup/memory/slurm/job_7/memory.usage_in_bytes": "5000",
        "sys/fs/cgroup/memory/slurm/job_7/memory.stat": "total_inactive_file 2000\n",
        "sys/fs/cgroup/cpu/cpu.cfs_quota_us": "-1",
        "sys/fs/cgroup/cpu/cpu.cfs_period_us": "100000",
        "sys/fs/cgroup/cpu/slurm/job_7/cpu.cfs_quota_us": "250000",
        "sys/fs/cgroup/cpu/slurm/job_7/cpu.cfs_period_us": "100000",
    },
}


@pytest.mark.parametrize("version", JOBS)
def test_a_job_s_limits_are_found_below_the_root(tmp_path, version):
    assert cgroups.free_memory(tmp_path) == cgroups.core_quota(tmp_path) == float("inf")
    for name, text in JOBS[version].items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert (cgroups.free_memory(tmp_path), cgroups.core_quota(tmp_path)) == (5000, 2.5)


@pytest.mark.parallel
def test_ranks_share_the_memory_unless_one_works_alone(comm, monkeypatch):
    monkeypatch.delenv("RRFF_MEMORY_GB", raising=False)
    monkeypatch.setattr(psutil, "virtual_memory", partial(SimpleNamespace, available=6e6))
    assert available_bytes() == 6e6 / comm.size
    assert on_root(comm, available_bytes) == 6e6


def test_the_system_is_not_asked_about_trifles(monkeypatch):
    monkeypatch.delenv("RRFF_MEMORY_GB", raising=False)
    monkeypatch.setattr(psutil, "virtual_memory", partial(SimpleNamespace, available=0))
    require_memory(1e5, "A row", "")
    with pytest.raises(MemoryError, match="A table needs"):
        require_memory(1e7, "A table", "")


def test_slurm_s_variables_leave_a_lone_process_alone(monkeypatch):
    cores = cores_per_rank()
    for name in ("STEP_NUM_TASKS", "NTASKS", "NTASKS_PER_NODE", "STEP_TASKS_PER_NODE"):
        monkeypatch.setenv(f"SLURM_{name}", "64")
    monkeypatch.setenv("SLURM_PROCID", "0")
    assert (launcher_mismatch(1), slurm_doubt(1)) == (None, None)
    assert (cores_per_rank(), ranks_on_this_node()) == (cores, 1)
    monkeypatch.setenv("SLURM_PROCID", "1")
    assert launcher_mismatch(1) is None and "--mpi" in slurm_doubt(1) and slurm_doubt(64) is None


@pytest.mark.skipif(sys.platform != "linux", reason="LD_PRELOAD is Linux's")
@pytest.mark.parametrize("number", [37, 524])
def test_files_are_written_and_read_where_flock_is_refused(launch, tmp_path, number):
    source = f"#include <errno.h>\nint flock(int f, int o) {{ errno = {number}; return -1; }}"
    compiler = [os.environ.get("CC", "cc"), "-shared", "-fPIC", "-xc", "-", "-o", "refuse.so"]
    subprocess.run(compiler, input=source, text=True, cwd=tmp_path, check=True)
    script = """
import h5py, pytest
from rrff_fenicsx.io.files.hdf5 import hdf5_file, open_hdf5
with pytest.raises(OSError, match="lock"):
    h5py.File("plain.h5", "w")
with hdf5_file("a.h5", "w") as file:
    file["x"] = 5
with open_hdf5("a.h5") as first, open_hdf5("a.h5") as second:
    print(first["x"][()] + second["x"][()])
"""
    preload = {"LD_PRELOAD": str(tmp_path / "refuse.so")}
    assert launch(1, "-c", script, cwd=tmp_path, env=preload).stdout.strip() == "10"
