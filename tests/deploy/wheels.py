"""`python -m tests.deploy.wheels`: the plain install resolves from wheels alone on every supported system.

It asks the package index, so it is no part of the test suite.
"""

import itertools
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
SYSTEMS = {
    "Linux on x86-64": "x86_64-manylinux_2_28",
    "Linux on ARM": "aarch64-manylinux_2_28",
    "macOS 14 on ARM": "aarch64-apple-darwin",
    "Windows on x86-64": "x86_64-pc-windows-msvc",
}
PYTHONS = ("3.11", "3.12", "3.13", "3.14")
# `pip install .` takes the newest versions, and `make` the pinned ones.
VERSIONS = {"newest": (), "pinned": ("--constraint", "constraints.txt")}


def has_hdf_wheel(system, python):
    return system != "Linux on ARM" and (system, python) != ("macOS 14 on ARM", "3.14")


def fault(system, python, versions):
    """What is wrong with this install, or None."""
    options = "--python-platform", SYSTEMS[system], "--python-version", python, *VERSIONS[versions]
    try:
        from_wheels, plain = resolve(*options, "--only-binary", ":all:"), resolve(*options)
    except subprocess.CalledProcessError as error:
        return error.stderr
    # Unless it is told otherwise, pip prefers a newer source release to an older wheel.
    if from_source := plain - from_wheels:
        return f"pip would build {', '.join(sorted(from_source))}; wheels have {', '.join(sorted(from_wheels - plain))}"
    if has_hdf_wheel(system, python) and not any(pin.startswith("pyhdf==") for pin in from_wheels):
        return "pyhdf is left out, although it has a wheel"
    return None


def resolve(*options):
    command = [sys.executable, "-m", "uv", "pip", "compile", "pyproject.toml", "--no-header", "--no-annotate", *options]
    environment = os.environ | {"MACOSX_DEPLOYMENT_TARGET": "14.0", "UV_PYTHON_DOWNLOADS": "never"}
    return set(
        subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True, check=True).stdout.split()
    )


def main():
    installs = list(itertools.product(SYSTEMS, PYTHONS, VERSIONS))
    with ThreadPoolExecutor(2) as pool:
        faults = list(pool.map(lambda install: fault(*install), installs))
    for (system, python, versions), found in zip(installs, faults):
        print(f"{system}, Python {python}, {versions} versions: {found or 'resolves'}")
    sys.exit(any(faults))


if __name__ == "__main__":
    main()
