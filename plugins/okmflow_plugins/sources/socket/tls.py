"""The `tls` option, and the SSL context that it describes."""

import ssl

from pydantic import Field

from okmflow.plugin import Options, PipelineError, PipelinePath


class TlsOptions(Options):
    cert: PipelinePath | None = Field(
        None, description="This side's certificate chain, as PEM. `listen` needs one."
    )
    key: PipelinePath | None = Field(
        None, description="Its private key, as unencrypted PEM, unless that is in `cert`."
    )
    ca: PipelinePath | None = Field(
        None,
        description="The authority that must have signed the other side's certificate. With "
        "`listen`, it makes client certificates a must. With `connect`, the default is the "
        "system's authorities.",
    )


def ssl_context(options: TlsOptions, listening: bool) -> ssl.SSLContext:
    """Load the files, which blocks. The context speaks TLS 1.2 and later."""
    for name, path in options:
        if path is not None and not path.is_file():
            raise PipelineError(f"`tls.{name}` names {path}, which is not a file.")
    purpose = ssl.Purpose.CLIENT_AUTH if listening else ssl.Purpose.SERVER_AUTH
    try:
        context = ssl.create_default_context(purpose, cafile=options.ca)
        if options.cert:
            # With no password at all, OpenSSL would prompt for one and hang the run.
            context.load_cert_chain(options.cert, options.key, password="")
    except OSError as error:
        raise PipelineError(
            f"cannot load the `tls` files ({error.strerror}). They must be readable PEM, "
            "and the key must be the certificate's own and unencrypted."
        ) from None
    if options.ca:
        context.verify_mode = ssl.CERT_REQUIRED
    if listening:
        # A client that closes with a ticket unread resets the connection, losing its last lines.
        context.num_tickets = 0
    # Lets a client that half-closes below TLS get its last ack. `Wire.at_end` still tells.
    context.options |= getattr(ssl, "OP_IGNORE_UNEXPECTED_EOF", 0)
    return context
