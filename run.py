"""Run the demonstration or the tests, after setting up .venv with all that they need.

Usage:
    python run.py demo
    python run.py test [pytest arguments]
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

OLDEST_PYTHON = (3, 10)
ROOT = Path(__file__).resolve().parent
VENV = ROOT / ".venv"
PYTHON = VENV / ("Scripts/python.exe" if os.name == "nt" else "bin/python")

# For each command: what pip installs, and what Python then runs.
COMMANDS = {
    "demo": (".", ["examples/demo.py"]),
    "test": (".[test]", ["-m", "pytest", "-n", "2"]),
}


def python(*arguments: str) -> int:
    """Run the environment's Python in the project's folder, and return its exit status."""
    # Threads within each test worker would only compete; Greek letters must print on Windows.
    defaults = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "PYTHONUTF8": "1"}
    return subprocess.call([str(PYTHON), *arguments], cwd=ROOT, env={**defaults, **os.environ})


def create_environment() -> None:
    """Make .venv, unless a complete one is there."""
    if PYTHON.exists() and any(PYTHON.parent.glob("pip*")):
        return
    print(f"Creating {VENV}", flush=True)
    try:
        venv.create(VENV, with_pip=True, symlinks=os.name != "nt")
    except (OSError, subprocess.CalledProcessError) as error:
        sys.exit(f"Could not create {VENV}: {error}\nOn Debian or Ubuntu, install python3-venv.")


def install(command: str, requirement: str) -> None:
    """Install the project, unless it is there for this folder and this pyproject.toml."""
    state = (ROOT / "pyproject.toml").read_bytes() + os.fsencode(ROOT)
    digest = hashlib.sha256(state).hexdigest()
    stamp = VENV / f"installed-for-{command}"
    if stamp.exists() and stamp.read_text() == digest:
        return
    print("Installing glmmx and its dependencies; this takes a minute or two, once.", flush=True)
    options = ["--quiet", "--disable-pip-version-check", "--prefer-binary"]
    if python("-m", "pip", "install", *options, "--editable", requirement):
        sys.exit(f"The installation failed; see pip's message. To start afresh, delete {VENV}.")
    stamp.write_text(digest)


def main(command: str = "", *arguments: str) -> int:
    """Set up and run one command, and return its exit status."""
    if command not in COMMANDS:
        print(__doc__)
        return 0 if command in ("-h", "--help") else 2
    if sys.version_info < OLDEST_PYTHON:
        sys.exit(f"glmmx needs Python 3.10 or later; this is {sys.version.split()[0]}.")
    requirement, program = COMMANDS[command]
    create_environment()
    install(command, requirement)
    return python(*program, *arguments)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
