"""The headers of the Standard Webhooks specification (standardwebhooks.com)."""

import base64
import hmac
import time


def signing_key(secret: str) -> bytes:
    """The key inside a secret of the form `whsec_BASE64`."""
    encoded = secret.removeprefix("whsec_").rstrip("=")
    try:
        key = base64.b64decode(encoded + "=" * (-len(encoded) % 4), validate=True)
    except ValueError:
        key = b""
    if not key:
        raise ValueError(
            "a secret is whsec_ followed by base64. "
            "`echo whsec_$(openssl rand -base64 32)` makes one"
        )
    return key


def attempt_headers(message_id: str, body: bytes, key: bytes | None) -> dict[str, str]:
    """The id stays the same over attempts; the timestamp, and so the signature, is new."""
    timestamp = str(int(time.time()))
    headers = {"webhook-id": message_id, "webhook-timestamp": timestamp}
    if key is not None:
        digest = hmac.digest(key, f"{message_id}.{timestamp}.".encode() + body, "sha256")
        headers["webhook-signature"] = f"v1,{base64.b64encode(digest).decode()}"
    return headers
