"""Fills in `${NAME}` and `${NAME:-default}`. It runs after parsing, so any value is safe."""

import os
import re
from collections.abc import Mapping

from okmflow.config.document import Document, Place

_REFERENCE = re.compile(r"\$\$\{|\$\{(?:(?P<name>[A-Za-z_]\w*)(?::-(?P<default>[^}]*))?\})?")


def substitute(value: object, place: Place, document: Document) -> object:
    """A copy of `value` with every reference replaced. `$${` gives a literal `${`."""
    if isinstance(value, Mapping):
        return {key: substitute(item, (*place, key), document) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [substitute(item, (*place, i), document) for i, item in enumerate(value)]
    if isinstance(value, str):
        return _REFERENCE.sub(lambda match: _replacement(match, place, document), value)
    return value


def _replacement(match: re.Match[str], place: Place, document: Document) -> str:
    name, default = match["name"], match["default"]
    if match[0] == "$${":
        return "${"
    if name is None:
        document.complain(place, "write ${NAME} or ${NAME:-default}, or $${ for a literal ${.")
    elif default is not None:
        return os.environ.get(name) or default
    elif name in os.environ:
        return os.environ[name]
    else:
        document.complain(
            place,
            f"the environment variable {name} is not set. "
            f"Set it, or give a default as in ${{{name}:-default}}.",
        )
    return match[0]
