"""The peer of the live benchmark: a socket server that clusters with scikit-learn, and no state.

With the argument `stdout` it prints the labelled rows. It counts a client's lines when it leaves.
"""

import asyncio
import json
import sys

import numpy as np
from sklearn.cluster import MiniBatchKMeans

model = MiniBatchKMeans(8, random_state=0)


def label(lines):
    rows = [json.loads(line) for line in lines]
    vectors = np.array([list(row.values()) for row in rows])
    labels = model.partial_fit(vectors).labels_.tolist()
    if sys.argv[1] == "stdout":
        labelled = (row | {"cluster": label} for row, label in zip(rows, labels, strict=True))
        print("\n".join(map(json.dumps, labelled)), flush=True)


async def serve(reader, writer):
    count, rest = 0, b""
    while data := await reader.read(1 << 20):
        *lines, rest = (rest + data).split(b"\n")
        if lines:
            label(lines)
            count += len(lines)
    writer.write(b'{"ack": %d}\n' % count)
    writer.close()


async def main():
    server = await asyncio.start_server(serve, "127.0.0.1", 0, limit=1 << 20)
    print(f"listening on tcp://127.0.0.1:{server.sockets[0].getsockname()[1]}", file=sys.stderr)
    await server.serve_forever()


if __name__ == "__main__":
    asyncio.run(main())
