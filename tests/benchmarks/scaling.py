"""The cost of a row as k grows and on awkward streams, merges and refits included.

python -m tests.benchmarks.scaling
"""

from functools import partial

from okmflow_plugins.sources.generate import generate
from tests.benchmarks.kernel import batches, with_mini_batch, with_okmflow
from tests.benchmarks.measuring import best_seconds, print_table

CASES = [
    ("blobs", 1_000_000, {"k": 10}),
    ("blobs", 1_000_000, {"k": 100}),
    ("blobs", 1_000_000, {"k": 1000}),
    ("blobs", 1000, {"k": 10}),
    ("blobs", 20_000, {"k": 10}),
    ("blobs", 1_000_000, {"k": 10, "scale": "standard"}),
    ("drift", 1_000_000, {"k": 10}),
    ("drift", 1_000_000, {"k": 10, "half_life": 10_000}),
    ("drift", 1_000_000, {"k": 10, "half_life": 100}),
]


def measure(stream, length, options):
    pieces = batches(generate(stream=stream, features=16, groups=options["k"], rows=length))
    repeats = 3 if options["k"] < 1000 else 1
    models = []
    ours = best_seconds(lambda: models.append(with_okmflow(pieces, **options)), repeats)
    model = models[-1]
    peer = best_seconds(partial(with_mini_batch, pieces, model.max_centers), repeats)
    return [
        f"{stream}, {length:,} rows, " + ", ".join(f"`{a}={b}`" for a, b in options.items()),
        f"{model.max_centers:,}",
        f"{ours / length * 1e6:.2f}",
        f"{peer / length * 1e6:.2f}",
        f"{best_seconds(model.solve, repeats) * 1e3:,.0f} ms",
        f"{len(model.to_bytes()) / 1e3:,.0f} kB",
    ]


if __name__ == "__main__":
    print_table(
        ["16 features", "centers", "µs a row", "MiniBatchKMeans's", "`solve()`", "saved model"],
        [measure(*case) for case in CASES],
    )
