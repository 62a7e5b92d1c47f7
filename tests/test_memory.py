import resource

import pytest

from torchsmc import errors

GIB = 2**30
UNLIMITED_V1 = 9223372036854771712


@pytest.fixture
def machine(tmp_path, monkeypatch):
    def lay_out(files):
        for name, content in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{content}\n".replace("ROOT", str(tmp_path)))

    monkeypatch.setattr(errors, "_PROCESS", str(tmp_path / "proc"))
    monkeypatch.setattr(errors, "_CGROUPS", str(tmp_path / "sys"))
    monkeypatch.setattr(errors, "_physical_memory", lambda: 64 * GIB)
    monkeypatch.setattr(resource, "getrlimit", lambda _: (resource.RLIM_INFINITY,) * 2)
    return lay_out


def assert_limit(size, holder):
    errors.check_memory(size * GIB, "It", "")
    with pytest.raises(MemoryError, match=rf"{holder}.* {size}\.0 GiB\. Ask for less"):
        errors.check_memory(size * GIB + 1, "It", "Ask for less.")


@pytest.mark.parametrize(
    "files",
    [
        {"sys/memory.max": 2 * GIB},
        {"proc/cgroup": "0::/", "sys/memory.max": 2 * GIB},
        {
            "proc/cgroup": "0::/slurm/job:7/step/task",
            "sys/slurm/memory.max": 8 * GIB,
            "sys/slurm/job:7/memory.max": 2 * GIB,
            "sys/slurm/job:7/step/task/memory.max": "max",
            "sys/slurm/other/memory.max": GIB,
        },
        {
            "proc/cgroup": "5:cpu:/other\n4:blkio,memory:/job/step\n0::/",
            "sys/memory/memory.limit_in_bytes": UNLIMITED_V1,
            "sys/memory/job/memory.limit_in_bytes": 4 * GIB,
            "sys/memory/job/step/memory.limit_in_bytes": 2 * GIB,
            "sys/memory/other/memory.limit_in_bytes": GIB,
        },
        {
            "proc/cgroup": "4:memory:/docker/id/job",
            "proc/mountinfo": "odd\n35 24 0:30 /docker/id ROOT/elsewhere rw shared:1 - cgroup cgroup rw,memory",
            "elsewhere/job/memory.limit_in_bytes": 2 * GIB,
        },
    ],
    ids=["no proc", "container", "nested v2", "nested v1", "mounted from below the top"],
)
def test_the_tightest_group_on_the_path_counts(machine, files):
    machine(files)
    assert_limit(2, "control group")


@pytest.mark.parametrize("files", [{}, {"proc/cgroup": "nonsense", "sys/memory.max": "max"}])
def test_without_a_limit_the_machine_counts(machine, files):
    machine(files)
    assert_limit(64, "this machine has")


@pytest.mark.usefixtures("machine")
@pytest.mark.parametrize("limited", [resource.RLIMIT_AS, resource.RLIMIT_DATA])
def test_a_ulimit_counts(monkeypatch, limited):
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (3 * GIB if kind == limited else -1, -1))
    assert_limit(3, "ulimit")
