from eaugjax._base.memory import host_memory


def test_the_tightest_limit_of_nested_control_groups_counts(tmp_path):
    (tmp_path / "cgroup").write_text("0::/slurm/job_7/step_0\n")
    (tmp_path / "slurm/job_7/step_0").mkdir(parents=True)
    for group, limit in [("slurm", "9000"), ("slurm/job_7", "5000"), ("slurm/job_7/step_0", "max")]:
        (tmp_path / group / "memory.max").write_text(limit + "\n")
    assert host_memory(tmp_path / "cgroup", tmp_path) == 5000

    (tmp_path / "cgroup").write_text("4:memory:/slurm/job_8\n")
    (tmp_path / "memory/slurm/job_8").mkdir(parents=True)
    (tmp_path / "memory/slurm/job_8/memory.limit_in_bytes").write_text("3000\n")
    assert host_memory(tmp_path / "cgroup", tmp_path) == 3000
