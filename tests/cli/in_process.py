"""Runs a command without the cost of a process. It raises the error that `main` would print."""

from okmflow.cli.app import app


def command(*arguments):
    app(list(map(str, arguments)), prog_name="okmflow", standalone_mode=False)
