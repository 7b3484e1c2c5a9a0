"""Imports a package's public names on first use, so that a command loads only what it needs."""

import ast
import inspect
import sys
from functools import cache
from importlib import import_module


def lazy_name(package: str, name: str) -> object:
    """For a package's `__getattr__`: a name that it imports only under `TYPE_CHECKING`."""
    if name not in sys.modules[package].__all__:
        raise AttributeError(f"module {package!r} has no attribute {name!r}")
    return getattr(import_module(_homes(package)[name]), name)


@cache
def _homes(package: str) -> dict[str, str]:
    """The module of each name, read from the imports so that none is listed a second time."""
    nodes = ast.walk(ast.parse(inspect.getsource(sys.modules[package])))
    imports = (node for node in nodes if isinstance(node, ast.ImportFrom))
    return {alias.name: str(node.module) for node in imports for alias in node.names}
