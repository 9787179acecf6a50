import importlib
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

from filelock import FileLock

from canopykernels import compiled
from tests.processes import wait_until

KERNELS = """
import limits
from limits import LOW, doubled
from canopykernels.compiled import kernel

@kernel
def total(x):
    return doubled(x) + LOW + limits.HIGH

print(total(1), len(total.stats.cache_hits))
"""
PAIR = """
from canopykernels.compiled import kernel

@kernel
def first(x):
    return x + 1

@kernel
def second(x):
    return x + 2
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


def test_a_process_that_waits_for_a_kernel_compiles_the_usual_ones(tmp_path, monkeypatch):
    (tmp_path / "pair.py").write_text(PAIR)
    (tmp_path / "usual.txt").write_text("pair:gone (int64,)\npair:second (int64, int64)\npair:second (int64,)\n")
    monkeypatch.setattr(compiled, "USUAL_KERNELS", tmp_path / "usual.txt")
    monkeypatch.syspath_prepend(tmp_path)
    pair = importlib.import_module("pair")
    with ThreadPoolExecutor(1) as pool:
        with FileLock(pair.first._cache._lock.lock_file):
            answer = pool.submit(pair.first, 1)
            wait_until(lambda: pair.second.signatures, "the other kernel")
            assert not answer.done()
        assert answer.result() == 2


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
