"""What the components that talk over a network share: secrets, back-off and error wording."""

import logging
import os
import random
import ssl
from collections.abc import Iterator
from typing import Annotated

from pydantic import BeforeValidator, SecretStr

_FIRST_DELAY = 0.25

log = logging.getLogger("okmflow")
"""For events that recur, such as a reconnection, which the context would report only once."""


def _as_text(value: object) -> object:
    if isinstance(value, bool | float):  # YAML may have turned 1e3 into 1000.0
        raise ValueError("put this value in quotes, so that it stays as written")
    # A value read from a file often ends in a line break.
    return str(value).strip() if isinstance(value, str | int) else value


Secret = Annotated[SecretStr, BeforeValidator(_as_text)]
"""Text that is shown nowhere."""


def back_off(longest: float) -> Iterator[float]:
    """Delays that double up to `longest`, jittered so that clients do not return in step."""
    delay = _FIRST_DELAY
    while True:
        yield random.uniform(delay / 2, delay)
        delay = min(2 * delay, longest)


def network_trouble(error: BaseException) -> str:
    """The root cause in a few words. An error's own text is avoided: it may quote a URL."""
    cause: BaseException | None = error
    while cause is not None:
        if isinstance(cause, ssl.SSLError):
            return f"TLS: {getattr(cause, 'reason', None) or 'error'}".replace("_", " ").lower()
        if isinstance(cause, OSError) and cause.errno:
            # Negative numbers come from the resolver.
            return os.strerror(cause.errno).lower() if cause.errno > 0 else "unknown host name"
        if isinstance(cause, BaseExceptionGroup):
            cause = cause.exceptions[0]
        else:
            cause = cause.__cause__ or cause.__context__
    return "the connection broke"
