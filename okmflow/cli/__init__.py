"""The `okmflow` command. Its modules import heavy things only inside the command that runs."""

from okmflow.cli.app import main

__all__ = ["main"]
