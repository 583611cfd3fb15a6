import ctypes
import io
import math
import os
import sys
from types import SimpleNamespace

import pytest

import glmmx
from glmmx import _guards, _memory
from glmmx._guards import check_memory, refuse_giant
from glmmx._memory import GB, system_allowance
from glmmx.exceptions import ModelError
from glmmx.postestimation.parallel import run_all

resource = pytest.importorskip("resource")


@pytest.fixture
def system(monkeypatch, tmp_path):
    """A machine of 64 GB with no limits, and a way to give it kernel files and ulimits."""
    limits = {}
    monkeypatch.delenv("GLMMX_MEMORY_GB", raising=False)
    monkeypatch.setattr(_memory, "_ROOT", tmp_path)
    monkeypatch.setattr(os, "sysconf", {"SC_PAGE_SIZE": 4096, "SC_PHYS_PAGES": 2**24}.get)
    monkeypatch.setattr(resource, "getrlimit", lambda k: [limits.get(k, resource.RLIM_INFINITY)])

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return SimpleNamespace(write=write, limits=limits)


def test_half_of_the_machine_is_allowed(system):
    check_memory(4 * GB, "It", "")
    with pytest.raises(ModelError, match=r"It would need 40.0 GB.*32.0 GB. Do less.*GLMMX_MEMORY"):
        check_memory(5 * GB, "It", "Do less.")


@pytest.mark.parametrize(("kind", "left"), [("RLIMIT_AS", 1), ("RLIMIT_DATA", 3)])
def test_ulimit_counts_less_what_is_in_use(system, kind, left):
    system.limits[getattr(resource, kind)] = 4 * GB
    system.write({"proc/self/status": f"VmSize:\t{3 * 2**20} kB\nVmData:\t{2**20} kB"})
    assert system_allowance().size == left * GB
    assert "ulimit" in system_allowance().source


@pytest.mark.parametrize("folder", ["", "pod/", "pod/job/"])
@pytest.mark.parametrize(
    ("line", "mount", "file", "stat", "no_limit"),
    [
        ("0::/pod/job", "", "memory.max", "anon", "max"),
        ("4:cpu,memory:/pod/job", "memory/", "memory.limit_in_bytes", "total_rss", 2**63 - 4096),
    ],
)
def test_a_containers_limit_counts_at_any_depth(system, folder, line, mount, file, stat, no_limit):
    root = f"sys/fs/cgroup/{mount}"
    system.write({"proc/self/cgroup": f"8:pids:/\n{line}", f"{root}pod/job/{file}": no_limit})
    assert system_allowance().size == 32 * GB
    used = f"file {2 * GB}\n{stat} {GB}"
    system.write({f"{root}{folder}{file}": 4 * GB, f"{root}{folder}memory.stat": used})
    assert system_allowance().size == 3 * GB


def test_windows_gives_its_real_size_or_none(system, monkeypatch):
    def report(status):
        assert status[0] == ctypes.sizeof(status) == 64
        status[1] = 256 * GB
        return 1

    monkeypatch.delattr(os, "sysconf")
    assert system_allowance().size == math.inf
    windll = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=report))
    monkeypatch.setattr(ctypes, "windll", windll, raising=False)
    assert system_allowance().size == 128 * GB


def test_the_user_can_raise_lower_or_lift_the_limit(system, monkeypatch):
    monkeypatch.setenv("GLMMX_MEMORY_GB", "100")
    check_memory(10 * GB, "It", "")
    with pytest.raises(ModelError, match="GLMMX_MEMORY_GB=inf"):
        refuse_giant("Too long.")
    monkeypatch.setenv("GLMMX_MEMORY_GB", "0.001")
    with pytest.raises(ModelError, match=r"GLMMX_MEMORY_GB allows 0.001 GB"):
        check_memory(2**18, "It", "")
    monkeypatch.setenv("GLMMX_MEMORY_GB", "inf")
    check_memory(1e30, "It", "")
    refuse_giant("Too long.")


@pytest.mark.parametrize("text", ["lots", "0", "-1", "nan"])
def test_an_unreadable_override_is_refused(monkeypatch, text):
    monkeypatch.setenv("GLMMX_MEMORY_GB", text)
    with pytest.raises(ModelError, match="must be a positive number"):
        check_memory(1, "It", "")


def test_a_small_fit_does_not_ask_the_system(monkeypatch):
    monkeypatch.setattr(_guards, "system_allowance", lambda: pytest.fail("The system was asked."))
    data = glmmx.datasets.load("sleepstudy")
    assert glmmx.glmm("Reaction ~ Days + (Days | Subject)", data).fit().converged


@pytest.mark.parametrize("closed", [False, True])
def test_a_progress_bar_needs_no_stderr(monkeypatch, closed):
    result = glmmx.glmm("Reaction ~ Days + (1 | Subject)", glmmx.datasets.load("sleepstudy")).fit()
    stream = io.StringIO()
    monkeypatch.setattr(sys, "stderr", stream)
    expected = result.bootstrap(n=2, seed=1)
    assert "0/2" in stream.getvalue()
    stream.close()
    monkeypatch.setattr(sys, "stderr", stream if closed else None)
    assert result.bootstrap(n=2, seed=1).conf_int().equals(expected.conf_int())


def test_workers_start_without_standard_streams(monkeypatch):
    def flushing(*_, **__):
        def run(jobs):
            sys.stdout.flush()
            sys.stderr.flush()
            return [job(*arguments) for job, arguments, _ in jobs]

        return run

    monkeypatch.setattr("joblib.Parallel", flushing)
    monkeypatch.setattr(sys, "stdout", None)
    monkeypatch.setattr(sys, "stderr", None)
    assert run_all(lambda: abs, [-1, -2], n_jobs=2, progress=True, title="") == [1, 2]
    assert sys.stdout is sys.stderr is None
