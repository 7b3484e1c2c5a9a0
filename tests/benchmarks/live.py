"""Sockets under load: throughput, delay, and memory with a stalled sink or over a long soak.

    python -m tests.benchmarks.live [--soak [MINUTES]]

Each pipeline is the real command, clustering JSON lines of 8 features with k = 8. The peer is what
one would write without okmflow: an asyncio server, `json.loads` and MiniBatchKMeans. The clients
run on the same machine, and share its cores.
"""

import argparse
import json
import os
import socket
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from unittest.mock import patch

import numpy as np
import psutil

from okmflow_plugins.sources.generate import generate
from tests.benchmarks.measuring import print_table
from tests.live import Client, Receiver, announced_port, process
from tests.support import write_pipeline

FEATURES = [f"x{i}" for i in range(1, 9)]
CLIENTS = 4
BLOCK_LINES = 10_000
PEER = [sys.executable, "-m", "tests.benchmarks.live_peer"]


def sample_lines(count=BLOCK_LINES):
    rows = generate(stream="blobs", rows=count, features=len(FEATURES), groups=8).round(4)
    return [
        json.dumps(dict(zip(FEATURES, row, strict=True))).encode() + b"\n" for row in rows.tolist()
    ]


@contextmanager
def okmflow_server(sink, ack=False):
    pipeline = {
        "sources": [{"type": "socket", "listen": "tcp://127.0.0.1:0", "ack": ack}],
        "stages": [{"type": "online_cluster", "k": 8, "features": FEATURES}],
        "sinks": [sink],
    }
    with (
        tempfile.TemporaryDirectory() as folder,
        process("run", write_pipeline(folder, pipeline)) as child,
    ):
        yield child, announced_port(child)


@contextmanager
def peer_server(output):
    with subprocess.Popen([*PEER, output], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as child:
        try:
            yield child, announced_port(child)
        finally:
            child.kill()


def megabytes(child):
    return psutil.Process(child.pid).memory_info().rss / 1e6


def cpu_seconds(child):
    return sum(psutil.Process(child.pid).cpu_times()[:2])


def throughput(server, lines):
    """Lines a second, and a CPU second, from the first byte to the last client's last ack."""
    block = b"".join(sample_lines())

    def send(blocks):
        with Client.to_port(port) as client:
            for _ in range(blocks):
                client.send(block)
            assert client.half_close()[-1] == {"ack": blocks * BLOCK_LINES}

    with server as (child, port), ThreadPoolExecutor(CLIENTS) as pool:
        send(1)  # loads the kernels
        start, cpu = time.perf_counter(), cpu_seconds(child)
        list(pool.map(send, [lines // CLIENTS // BLOCK_LINES] * CLIENTS))
        return lines / (time.perf_counter() - start), lines / (cpu_seconds(child) - cpu)


def delays(server, seconds=10, rate=1000):
    """Milliseconds from when a line is due until it is read from stdout, and the CPU's load."""
    lines = sample_lines(rate + seconds * rate)
    warm_up, lines = lines[:rate], lines[rate:]

    def send():
        for number, line in enumerate(lines):
            time.sleep(max(0, start + number / rate - time.perf_counter()))
            client.send(line)

    with server as (child, port), Client.to_port(port) as client:
        client.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client.send(b"".join(warm_up))
        for _ in warm_up:
            child.stdout.readline()
        start, cpu = time.perf_counter(), cpu_seconds(child)
        threading.Thread(target=send, daemon=True).start()
        arrivals = [child.stdout.readline() and time.perf_counter() for _ in lines]
        load = (cpu_seconds(child) - cpu) / seconds
    late = 1000 * (np.array(arrivals) - start - np.arange(len(lines)) / rate)
    return *np.percentile(late, [50, 99, 100]), load


def stalled(seconds=12):
    """Four clients send all they can to a sink that takes nothing."""
    print("\n| stalled sink | seconds | MB sent | resident MB |\n|---|---:|---:|---:|")
    with Receiver() as receiver:
        receiver.status = 503
        for name, sink in (
            ("stdout that nobody reads", {"type": "stdout"}),
            ("webhook that answers 503", {"type": "webhook", "url": receiver.url}),
        ):
            for row in flooded(okmflow_server(sink), seconds):
                print("| {} | {:.0f} | {:.1f} | {:.0f} |".format(name, *row), flush=True)


def flooded(server, seconds):
    block, sent = b"".join(sample_lines()), [0] * CLIENTS

    def flood(who):
        with Client.to_port(port) as client, suppress(OSError):
            client.socket.settimeout(None)
            while True:
                sent[who] += client.socket.send(block[sent[who] % len(block) :])

    with server as (child, port):
        for who in range(CLIENTS):
            threading.Thread(target=flood, args=(who,), daemon=True).start()
        for step in range(1, 5):
            time.sleep(seconds / 4)
            yield step * seconds / 4, sum(sent) / 1e6, megabytes(child)


def steady_client(port, over, lines_a_second):
    """Reconnects after every 50,000 lines, and returns how many were acknowledged."""
    block, acked = b"".join(sample_lines(1000)), 0
    while not over.is_set():
        with Client.to_port(port) as client:
            for _ in range(50):
                client.send(block)
                over.wait(1000 / lines_a_second)
            acked += client.half_close()[-1]["ack"]
    return acked


def soak(minutes, rate=20_000):
    """The same load on two runs, one of which lets Arrow use huge pages."""
    sink, over = {"type": "parquet", "path": "out", "roll": "1m"}, threading.Event()
    with ExitStack() as stack:
        servers = [stack.enter_context(okmflow_server(sink, ack=True))]
        with patch.dict(os.environ, MIMALLOC_ALLOW_THP="1"):
            servers.append(stack.enter_context(okmflow_server(sink, ack=True)))
        pool = stack.enter_context(ThreadPoolExecutor(2 * CLIENTS))
        stack.callback(over.set)
        clients = [
            pool.submit(steady_client, port, over, rate / CLIENTS) for _, port in servers * CLIENTS
        ]
        lines = []
        for step in range(1, 11):
            samples = []
            for _ in range(30):
                time.sleep(minutes / 5)
                samples.append([megabytes(child) for child, _ in servers])
            ranges = [f"{min(each):.0f} to {max(each):.0f}" for each in zip(*samples, strict=True)]
            lines.append(
                [f"{step * minutes / 10:g}", *ranges, psutil.Process(servers[0][0].pid).num_fds()]
            )
    print_table(["minute", "resident MB", "with huge pages", "open files"], lines)
    print(
        f"{sum(client.result() for client in clients):,} lines were acknowledged by the two runs."
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--soak", type=float, nargs="?", const=10, metavar="MINUTES", help="measure only memory"
    )
    if minutes := parser.parse_args().soak:
        soak(minutes)
        return

    print(f"| {CLIENTS} clients | lines a second | lines a CPU second |\n|---|---:|---:|")
    parquet = {"type": "parquet", "path": "out"}
    for name, server, lines in (
        ("okmflow, to Parquet, with acks", okmflow_server(parquet, ack=True), 3_000_000),
        ("asyncio and MiniBatchKMeans, keeping nothing", peer_server("nothing"), 240_000),
    ):
        print("| {} | {:,.0f} | {:,.0f} |".format(name, *throughput(server, lines)))

    print("\n| socket to stdout, 1,000 lines a second | median ms | 99th percentile | most | CPU |")
    print("|---|---:|---:|---:|---:|")
    for name, server in (
        ("okmflow, checkpoint each second", okmflow_server({"type": "stdout"})),
        ("asyncio and MiniBatchKMeans", peer_server("stdout")),
    ):
        print("| {} | {:.1f} | {:.1f} | {:.1f} | {:.0%} |".format(name, *delays(server)))

    stalled()


if __name__ == "__main__":
    main()
