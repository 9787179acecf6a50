"""Windows Python under Wine, with this checkout installed from Windows wheels."""

import os
import shutil
import subprocess
import sys
from pathlib import Path, PureWindowsPath

ROOT = Path(__file__).resolve().parents[2]
_COMPILER = "x86_64-w64-mingw32-gcc"
TOOLS = ("wine", "micromamba", _COMPILER)
# Rust wheels take random numbers from a library that Wine 8 lacks.
_RANDOM_LIBRARY = """
#include <windows.h>
BOOLEAN NTAPI SystemFunction036(PVOID, ULONG);
__declspec(dllexport) BOOL WINAPI ProcessPrng(PBYTE data, SIZE_T size) { return SystemFunction036(data, size); }
"""
# Wine 8 now and then drops the message that wakes asyncio's loop, so here the loop never sleeps for long.
_SITE_CUSTOMIZE = """
from asyncio.windows_events import IocpProactor
select = IocpProactor.select
IocpProactor.select = lambda self, timeout=None: select(self, 0.1 if timeout is None else min(timeout, 0.1))
"""


class Wine:
    """What it installs in `home` is kept for the next time."""

    def __init__(self, home):
        self._python, self._prefix = home / "python", home / "prefix"
        self.drive_c = self._prefix / "drive_c"
        # Settings of the Python that runs the tests are not for the Windows one.
        outside = {name: value for name, value in os.environ.items() if not name.startswith("PYTHON")}
        self._environment = outside | {
            "WINEPREFIX": str(self._prefix),
            "WINEDEBUG": "-all",
            "WINEDLLOVERRIDES": "mscoree,mshtml=;ucrtbase=n,b",
            "WINEPATH": str(PureWindowsPath("Z:", self._python, "Library/bin")),
            "LC_ALL": "C.UTF-8",
        }

    def install(self):
        if not (self._python / "python.exe").exists():
            channel = "--override-channels", "--channel", "conda-forge"
            _call("micromamba", "create", "-qy", "-p", self._python, "--platform", "win-64", *channel, "python=3.11")
        packages = self._python / "Lib/site-packages"
        target = "--python-platform", "windows", "--python-version", "3.11", "--target", packages
        pinned = "--constraint", ROOT / "constraints.txt", "--reinstall-package", "canopycube"
        _call(sys.executable, "-m", "uv", "pip", "install", "--quiet", "--no-python-downloads", *target, *pinned, ROOT)
        library = self._python / "bcryptprimitives.dll"
        _call(_COMPILER, "-shared", "-o", library, "-x", "c", "-", "-ladvapi32", input=_RANDOM_LIBRARY.encode())
        # Dask waits for the coarse tick of Windows's clock, which Wine's does not have. The file is a link into
        # uv's cache, so it is replaced and not edited.
        metrics = packages / "distributed/metrics.py"
        text = metrics.read_text().replace("if WINDOWS and sys.version_info < (3, 13):", "if False:")
        metrics.unlink()
        metrics.write_text(text)
        (packages / "sitecustomize.py").write_text(_SITE_CUSTOMIZE)
        self._prefix.mkdir(exist_ok=True)
        # Wine's services would otherwise start with the first command, and hold its pipes open.
        subprocess.run(["wineserver", "--persistent"], env=self._environment, check=True)
        _call("wine", "wineboot", env=self._environment, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)

    def stop(self):
        """End every process of this Wine prefix."""
        subprocess.run(["wineserver", "--kill"], env=self._environment)

    def new_folder(self, name):
        shutil.rmtree(self.drive_c / name, ignore_errors=True)
        (self.drive_c / name).mkdir(parents=True)
        return self.drive_c / name

    def path(self, file):
        """As a Windows user would type it."""
        return str(PureWindowsPath("C:/", file.relative_to(self.drive_c)))

    def python(self, *arguments, cwd):
        streams = {"stdin": subprocess.PIPE, "capture_output": True, "encoding": "utf-8"}
        return subprocess.run(self._command(arguments), cwd=cwd, env=self._environment, **streams)

    def canopycube(self, *arguments, cwd):
        """What a command that must succeed prints."""
        ended = self.python("-m", "canopycube", *arguments, "--debug", cwd=cwd)
        assert ended.returncode == 0, ended.stderr
        return ended.stdout

    def start(self, *arguments, cwd):
        """With pipes, since Python under Wine does not start on the streams of Linux files."""
        streams = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        command = self._command(["-m", "canopycube", *arguments])
        return subprocess.Popen(command, cwd=cwd, env=self._environment, process_group=0, encoding="utf-8", **streams)

    def _command(self, arguments):
        return ["wine", str(self._python / "python.exe"), *map(str, arguments)]


def _call(*arguments, **options):
    subprocess.run(list(map(str, arguments)), check=True, **options)
