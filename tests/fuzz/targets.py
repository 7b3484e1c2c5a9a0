"""Each target's check, which takes any bytes and fails on a broken promise, and its seeds."""

from tests.fuzz import conditions, saved, text

WORDS = [*text.CELLS, *text.JSON_VALUES, *conditions.WORDS]
"""What mutations insert, since few random bytes mean anything."""

TARGETS = {
    "records": (text.check_records, text.record_seeds),
    "detection": (text.check_detection, text.detection_seeds),
    "where": (conditions.check_where, conditions.where_seeds),
    "checkpoint": (saved.check_checkpoint, saved.checkpoint_seeds),
    "model": (saved.check_model, saved.model_seeds),
}
