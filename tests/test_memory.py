import pytest

from tlmtl.memory import free_bytes

LIMITED = {
    "on a parent": (
        "0::/job/step",
        {"job/memory.max": "1000", "job/memory.current": "700", "job/memory.stat": "active_file 30\ninactive_file 20"},
    ),
    "seen from inside": (
        "4:memory:/docker/abc\n3:cpu:/docker/abc",
        {
            "memory/memory.limit_in_bytes": "1000",
            "memory/memory.usage_in_bytes": "700",
            "memory/memory.stat": "total_active_file 30\ntotal_inactive_file 20",
        },
    ),
}
UNLIMITED = {"job/step/memory.max": "max", "job/step/memory.current": "5", "job/step/memory.stat": "inactive_file 1"}


@pytest.mark.parametrize("case", LIMITED)
def test_a_containers_limit_counts_less_what_is_used_and_cannot_be_freed(tmp_path, case):
    assert free_bytes(tmp_path) > 1e6
    membership, files = LIMITED[case]
    files = {f"sys/fs/cgroup/{name}": text for name, text in (files | UNLIMITED).items()}
    for name, text in (files | {"proc/self/cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert free_bytes(tmp_path) == 350
