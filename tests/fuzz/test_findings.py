"""Inputs that once broke a promise, and the fuzzers' seeds, which keep the checks in repair."""

import pytest

from tests.fuzz.targets import TARGETS

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore:mode='paper'")

FINDINGS = {
    "minus zero lost its sign": ("records", b'\x06{"a":-0,"b":1.5}\n{"a":-0,"b":-0}'),
    "a negative radius doubled for ever": ("model", bytes.fromhex("e8f900dd00cec4efff22")),
}


@pytest.mark.parametrize("finding", FINDINGS)
def test_a_finding_stays_mended(finding):
    target, data = FINDINGS[finding]
    check, _ = TARGETS[target]
    check(data)


@pytest.mark.parametrize("target", TARGETS)
def test_the_seeds_pass(target):
    check, seeds = TARGETS[target]
    for seed in list(seeds())[:40]:
        check(seed)
