"""Files that were known and are no longer there: missed first, and forgotten in time."""

import time
from collections.abc import Mapping

from okmflow_plugins.sources.files.discovery import Listing
from okmflow_plugins.sources.files.ledger import Ledger
from okmflow_plugins.sources.files.messages import Messages
from okmflow_plugins.sources.files.record import Record

_REMEMBER_GONE = 7 * 86400
_REMEMBER_REPLACED = 3600  # it can only turn up under another name, and would do so at once


def record_departures(
    missing: Mapping[int, Record], listing: Listing, ledger: Ledger, messages: Messages
) -> None:
    """Note when each was first missed, and forget those that have been gone for long."""
    if not missing:
        return
    now, spans = int(time.time()), ledger.spans()
    # A folder that shows nothing may only be unmounted, for however long.
    in_doubt = tuple(listing.empty.values())
    forgotten = []
    for file_id, record in missing.items():
        if record.gone_since is None:
            ledger.put(file_id, ledger.record(file_id)._replace(gone_since=now))
            if not record.finished or file_id in spans:
                messages.warn(
                    "went before they were read",
                    f"{messages.shown(record.name)} was removed or overwritten before all of it "
                    "was read.",
                )
        elif now - record.gone_since > (
            _REMEMBER_REPLACED if record.replaced else _REMEMBER_GONE
        ) and not record.name.startswith(in_doubt):
            forgotten.append(file_id)
    ledger.forget(forgotten)
