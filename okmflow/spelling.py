"""How a message names things: an option, as a key or as a flag; a count; a list; a long name."""

import json
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

Speller = Callable[[str, str | None], str | None]
"""Given an option and its value as text, spells them, or returns None if it has no such flag."""

_PLAIN_NAME = re.compile(r"(?!(true|false|null)$)[^\W\d][\w.-]*", re.IGNORECASE)

# Not a context variable: a command has its process to itself, and plain threads inherit none.
_spellers: list[Speller] = []


def spell_option(name: str, value: str | list[str] | None = None) -> str:
    """Name an option in a message, the way that this user would write it.

    That is `delimiter: tab` for a pipeline, and `--delimiter tab` under `okmflow cluster`. Call
    it when the message is made, from any thread, and not when a module is imported.

    Args:
        name: The option's key in a pipeline file. `source` stands for the choice of a source.
        value: A value to show with it: text, or a list of names.

    Returns:
        The words to put in the message.

    Examples:
        >>> print(f"Set {spell_option('delimiter', 'tab')} or {spell_option('header')}.")
        Set `delimiter: tab` or `header`.
        >>> print(spell_option("exclude", ["id", "a, b"]))
        `exclude: [id, "a, b"]`
    """
    text = ", ".join(map(_as_item, value)) if isinstance(value, list) else value
    if _spellers and (spelled := _spellers[-1](name, text)):
        return spelled
    if text is None:
        return f"`{name}`"
    if name == "source":
        return f"the `{text}` source"
    if isinstance(value, list):
        return f"`{name}: [{text}]`"
    return f"`{name}: {text!r}`" if is_punctuation(text) else f"`{name}: {text}`"


@contextmanager
def spelled_by(speller: Speller) -> Iterator[None]:
    """Have `spell_option` ask `speller` first, in the whole process."""
    _spellers.append(speller)
    try:
        yield
    finally:
        _spellers.pop()


def is_punctuation(text: str) -> bool:
    """Whether a value needs quotes to stand out from the sentence around it."""
    return not re.search(r"\w", text)


def counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'s' * (count != 1)}"


def listed(items: Sequence[Any], most: int = 5, show: Callable[[Any], str] = str) -> str:
    """The first few, and how many more there are."""
    more = len(items) - most
    return ", ".join(map(show, items[:most])) + f" and {more:,} more" * (more > 0)


def shortened(text: str, longest: int = 60) -> str:
    """A column's name or a level, cut with an ellipsis if it would swamp its sentence."""
    return text if len(text) <= longest else f"{text[: longest - 1]}…"


def _as_item(name: str) -> str:
    return name if _PLAIN_NAME.fullmatch(name) else json.dumps(name, ensure_ascii=False)
