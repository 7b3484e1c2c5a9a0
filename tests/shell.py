"""Follows the manual in a new virtual environment that borrows this one's packages."""

import os
import re
import site
import subprocess
import venv
from pathlib import Path
from typing import NamedTuple

from tests.support import ROOT

# The borrowed packages include the build backend, so pip needs no network.
COMMANDS = """
pip() { python -m pip "$@" --no-index --no-build-isolation --no-deps; }
pytest() { python -m pytest "$@"; }
okmflow() { python -m okmflow "$@"; }
"""


class Block(NamedTuple):
    file: str
    """Named at the end of the sentence before the block; empty if it is no file."""
    language: str
    text: str


def blocks(page):
    pattern = r"(?:`([\w/]+\.\w+)`:\n\n)?^```(\w+)\n(.*?)^```$"
    return [Block(*found) for found in re.findall(pattern, page, re.M | re.S)]


class Shell:
    """Remembers its working folder from one script to the next."""

    def __init__(self, folder):
        self.folder = folder
        self._venv = folder / ".venv"
        venv.create(self._venv, symlinks=True)
        (packages,) = self._venv.glob("lib/*/site-packages")
        borrowed = (f"import site; site.addsitedir({each!r})\n" for each in site.getsitepackages())
        (packages / "zz_borrowed.pth").write_text("".join(borrowed))  # last, so that its own win

    def run(self, script):
        """The exit code and the output of a script, which ends at its first failure."""
        last_folder = self._venv / "pwd"
        variables = {
            "PATH": f"{self._venv / 'bin'}{os.pathsep}{os.environ['PATH']}",
            "OKMFLOW": str(ROOT),
            "LAST_FOLDER": str(last_folder),
            "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",  # an author need not have any
        }
        done = subprocess.run(
            ["sh", "-ec", f"trap 'pwd > \"$LAST_FOLDER\"' EXIT\n{COMMANDS}\n{script}"],
            cwd=self.folder,
            env=os.environ | variables,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        self.folder = Path(last_folder.read_text().removesuffix("\n"))
        return done.returncode, done.stdout

    def output(self, script):
        code, output = self.run(script)
        assert code == 0, output
        return output
