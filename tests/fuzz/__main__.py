"""Fuzz one target with atheris: `python -m tests.fuzz TARGET FOLDER [libFuzzer's flags]`.

FOLDER keeps the corpus from one run to the next, and receives any input that fails.
"""

import argparse
from pathlib import Path

import atheris

with atheris.instrument_imports(
    include=["okmflow", "okmflow_plugins"], enable_loader_override=False
):
    from tests.fuzz.targets import TARGETS, WORDS


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.fuzz", description=__doc__)
    parser.add_argument("target", choices=TARGETS)
    parser.add_argument("folder", type=Path)
    arguments, flags = parser.parse_known_args()
    check, seeds = TARGETS[arguments.target]
    corpus = arguments.folder / arguments.target
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(seeds()):
        (corpus / f"seed-{number}").write_bytes(seed)
    words = arguments.folder / "words.dict"
    escaped = ("".join(f"\\x{byte:02x}" for byte in word.encode()) for word in WORDS if word)
    words.write_text("".join(f'"{word}"\n' for word in escaped))
    defaults = [
        "-max_len=300",
        f"-dict={words}",
        "-max_total_time=180",
        "-timeout=20",
        f"-artifact_prefix={corpus}-",
    ]
    atheris.Setup([parser.prog, *defaults, *flags, str(corpus)], check)
    atheris.Fuzz()


main()
