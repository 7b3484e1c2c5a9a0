"""Batches to bytes: the row formats, and the files, that the sinks share."""
