import os
import subprocess
import sys

KERNELS = """
import limits
from limits import LOW, doubled
from canopykernels.compiled import kernel

@kernel
def total(x):
    return doubled(x) + LOW + limits.HIGH

print(total(1), len(total.stats.cache_hits))
"""
LIMITS = """
from canopykernels.compiled import inlined
LOW, HIGH = {}, {}

@inlined
def doubled(x):
    return {} * x
"""


def test_of_two_processes_that_need_a_kernel_at_once_only_one_compiles_it(tmp_path):
    (tmp_path / "limits.py").write_text(LIMITS.format(10, 100, 2))
    (tmp_path / "uses.py").write_text(KERNELS)
    processes = [subprocess.Popen([sys.executable, "uses.py"], cwd=tmp_path, stdout=subprocess.PIPE) for _ in range(2)]
    assert sorted(process.communicate()[0].split() for process in processes) == [[b"112", b"0"], [b"112", b"1"]]


def test_a_cached_kernel_follows_the_constants_and_kernels_of_other_modules(tmp_path):
    def run(*constants):
        (tmp_path / "limits.py").write_text(LIMITS.format(*constants))
        environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}
        return subprocess.check_output([sys.executable, "uses.py"], cwd=tmp_path, env=environment, text=True).split()

    (tmp_path / "uses.py").write_text(KERNELS)
    assert run(10, 100, 2) == ["112", "0"]
    assert run(10, 100, 2) == ["112", "1"]
    assert run(20, 100, 2) == ["122", "0"]
    assert run(20, 200, 2) == ["222", "0"]
    assert run(20, 200, 3) == ["223", "0"]
