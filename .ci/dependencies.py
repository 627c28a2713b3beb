"""Checks what pyproject.toml says of the dependencies. `make lowest` and `make wheels` run it, beside uv."""

import os
import re
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

PROJECT = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]
EXTRAS = PROJECT["optional-dependencies"]
# The first two are not for users. No WNTR runs on NumPy 2.0, so it would lift the core above its bounds.
USERS_EXTRAS = sorted(EXTRAS.keys() - {"dev", "benchmarks", "epanet"})
PYTHONS = "3.11", "3.12", "3.13", "3.14"
# uv's name for each platform, and the tags of the wheels that it takes. pip does not add the older manylinux tags.
MANYLINUX = ["manylinux2014", *(f"manylinux_2_{minor}" for minor in range(17, 32))]
PLATFORMS = {
    "x86_64-manylinux_2_31": [f"{tag}_x86_64" for tag in MANYLINUX],
    "aarch64-manylinux_2_31": [f"{tag}_aarch64" for tag in MANYLINUX],
    "aarch64-apple-darwin": ["macosx_14_0_arm64"],
    "x86_64-pc-windows-msvc": ["win_amd64"],
}


def call(module, *arguments):
    command = [sys.executable, "-m", module, *map(str, arguments)]
    if status := subprocess.call(command, env=os.environ | {"MACOSX_DEPLOYMENT_TARGET": "14.0"}):
        sys.exit(status)


def resolve(pins, *options):
    """Write the versions that the options lead to, among those that have wheels."""
    plain = "--quiet", "--no-header", "--no-annotate", "--upgrade", "--only-binary=:all:"
    call("uv", "pip", "compile", "pyproject.toml", "--output-file", pins, *plain, *options)


def versions(requirements, sign):
    """Return the version after the sign in each requirement, by name, in a form that can be compared."""
    found = (re.match(rf"([\w.-]+)(?:\[.*?\])?{sign}([\w.]+)", requirement) for requirement in requirements)
    return {re.sub(r"[_.]", "-", each[1].lower()): re.sub(r"(\.0)+$", "", each[2]) for each in found if each}


def lowest(folder):
    """Make an environment with what users can ask for at its lower bound, and the newest tools that fit it."""
    pins = Path(folder, "pins.txt")
    call("uv", "venv", "--quiet", "--clear", "--python", sys.executable, folder)
    resolve(pins, "--python", folder, "--resolution=lowest-direct", *(f"--extra={name}" for name in USERS_EXTRAS))
    required = [*PROJECT["dependencies"], *(each for name in USERS_EXTRAS for each in EXTRAS[name])]
    chosen, bounds = versions(pins.read_text().splitlines(), "=="), versions(required, ">=")
    if lifted := [f"{name}>={chosen[name]}" for name in bounds if chosen.get(name, bounds[name]) != bounds[name]]:
        sys.exit(f"Some lower bounds cannot be installed. The lowest that can are: {', '.join(lifted)}")
    tools = [each for each in EXTRAS["dev"] if not each.startswith(PROJECT["name"])]
    call("uv", "pip", "install", "--quiet", "--python", folder, "--requirement", pins, "--editable", ".", *tools)
    print(*(f"{name}=={version}" for name, version in bounds.items() if name in chosen))


def wheels():
    """Download the core's wheels for each platform.

    pip evaluates markers for the machine that it runs on, whatever its --platform, so uv chooses the packages.
    """
    with tempfile.TemporaryDirectory() as scratch:
        pins = Path(scratch, "pins.txt")
        for platform, tags in PLATFORMS.items():
            for python in PYTHONS:
                resolve(pins, "--python-platform", platform, "--python-version", python)
                target = "--python-version", python, *(f"--platform={tag}" for tag in tags)
                call("pip", "download", "-q", "--only-binary=:all:", "--no-deps", "-d", scratch, "-r", pins, *target)
                names = [line.partition("==")[0] for line in pins.read_text().splitlines()]
                metis = "with" if "pymetis" in names else "without"
                print(f"{platform}, Python {python}: {len(names)} wheels, {metis} pymetis", flush=True)


if __name__ == "__main__":
    {"lowest": lowest, "wheels": wheels}[sys.argv[1]](*sys.argv[2:])
