"""What the machine has. A test skips without what it needs, but fails under CI, which must run them all."""

import os
import shutil
import subprocess

import pytest


def absent(reason):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def need(*programs):
    if missing := [program for program in programs if not shutil.which(program)]:
        absent(f"needs {', '.join(missing)}, which is not installed")


def chromium():
    """The path of a Chromium that runs. Ubuntu's package is only a script that asks for a snap."""
    for name in ("chromium", "chromium-browser", "google-chrome"):
        path = shutil.which(name)
        if path and subprocess.run([path, "--version"], capture_output=True, check=False).returncode == 0:
            return path
    return absent("needs Chromium or Chrome; on Ubuntu, run `sudo snap install chromium`")
