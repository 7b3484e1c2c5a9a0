"""A real MinIO on loopback, and a proxy before it that counts requests and makes them fail.

The fixture `bucket` gives the URL of an empty bucket, and `proxy` sends its requests through a
`Proxy`. Both set the environment, so child processes reach the same server and no other.
"""

import base64
import http.client
import json
import os
import re
import shutil
import socket
import subprocess
import threading
import time
import uuid
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import NamedTuple

import pytest

KEY, SECRET = "okmflow-test-key", "okmflow-test-secret"


class Minio(NamedTuple):
    folder: Path
    port: int

    def new_bucket(self):
        (self.folder / (name := f"b{uuid.uuid4().hex[:12]}")).mkdir()
        return f"s3://{name}"

    def clone(self, url, names):
        """Give a small object siblings, by copying the server's file: far quicker than puts."""
        original = self.folder / url.removeprefix("s3://")
        content = (original / "xl.meta").read_bytes()
        for name in names:
            (folder := original.parent / name).mkdir(parents=True)
            (folder / "xl.meta").write_bytes(content)


def environment(port):
    return {
        "AWS_ACCESS_KEY_ID": KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_REGION": "us-east-1",
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
        "NO_PROXY": "127.0.0.1",
    }


def google_and_azure(port):
    """Made-up keys, so that neither client asks the platform for a role."""
    url = f"http://127.0.0.1:{port}"
    account = dict.fromkeys(["client_email", "private_key", "private_key_id"], "")
    account |= {"gcs_base_url": url, "disable_oauth": True}
    return {
        "GOOGLE_SERVICE_ACCOUNT_KEY": json.dumps(account),
        "GOOGLE_BEARER_TOKEN": SECRET,
        "GOOGLE_BASE_URL": url,
        "AZURE_STORAGE_ACCOUNT_NAME": "okmflowtest",
        "AZURE_STORAGE_ACCOUNT_KEY": base64.b64encode(SECRET.encode()).decode(),
        "AZURE_CREDENTIAL_TYPE": "access_key",
        "AZURE_STORAGE_ENDPOINT": url,
    }


@contextmanager
def running_minio(folder):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    settings = {"MINIO_ROOT_USER": KEY, "MINIO_ROOT_PASSWORD": SECRET, "HOME": str(folder)}
    settings |= dict.fromkeys(["MINIO_UPDATE", "MINIO_BROWSER", "MINIO_CALLHOME_ENABLE"], "off")
    (data := folder / "data").mkdir(parents=True, exist_ok=True)
    with (folder / "log").open("wb") as log:
        command = [shutil.which("minio"), "server", data, "--address", f"127.0.0.1:{port}"]
        server = subprocess.Popen(command, env=settings, stdout=log, stderr=log)
    try:
        while not _is_ready(port):
            assert server.poll() is None, (folder / "log").read_text()
            time.sleep(0.05)
        yield Minio(data, port)
    finally:
        server.kill()
        server.wait()


def _is_ready(port):
    connection = http.client.HTTPConnection("127.0.0.1", port)
    try:
        connection.request("GET", "/minio/health/cluster")
        return connection.getresponse().status == 200
    except OSError:
        return False
    finally:
        connection.close()


class Request(NamedTuple):
    method: str
    path: str
    """With the bucket and the query, as it was sent."""
    headers: dict
    """By lower-case name."""
    size: int


class Proxy(ThreadingHTTPServer):
    """Passes requests on to a port. Use it as a context manager.

    `requests` lists what came, `delay` is added to each, and `fault(request)` chooses its fate:

        None            passed on
        503             answered with that status, and not passed on; or (403, "AccessDenied")
        "cut"           the connection is closed, and the request is not passed on
        "lost"          passed on, and the connection is closed in place of the reply
        "half"          passed on, and the connection is closed halfway through the reply

    `fault` may also block, or change `request.headers`.
    """

    request_queue_size = 256

    def __init__(self, target, delay=0.0):
        super().__init__(("127.0.0.1", 0), _Relay)
        self.target, self.port, self.delay = target, self.server_address[1], delay
        self.requests = []
        self.fault = lambda request: None

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def fail(self, *fates, matching=""):
        """Give these fates in turn to the next requests in whose "METHOD path" a regex is found."""
        left = iter(fates)
        self.fault = lambda request: (
            next(left, None) if re.search(matching, f"{request.method} {request.path}") else None
        )


class _Relay(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self):
        self.upstream = http.client.HTTPConnection("127.0.0.1", self.server.target)
        with suppress(OSError, http.client.HTTPException):  # clients are killed
            super().handle()
        self.upstream.close()

    def relay(self):
        headers = {name.lower(): value for name, value in self.headers.items()}
        if "transfer-encoding" in headers:  # as Amazon's own client sends, and passed on as it is
            size = len(body := b"".join(self.chunks()))
        else:
            body = self.rfile.read(size := int(headers.get("content-length", 0)))
        request = Request(self.command, self.path, headers, size)
        self.server.requests.append(request)
        time.sleep(self.server.delay)
        fate = self.server.fault(request) if len(body) == size else "cut"
        self.close_connection = isinstance(fate, str)
        if isinstance(fate, int | tuple):
            status, code = fate if isinstance(fate, tuple) else (fate, "SlowDown")
            content = f"<Error><Code>{code}</Code></Error>".encode()
            self.answer(status, [("Content-Length", len(content))], content)
        elif fate != "cut":
            self.upstream.request(self.command, self.path, body or None, headers)
            reply = self.upstream.getresponse()
            content = reply.read()
            fields = [each for each in reply.getheaders() if each[0] != "Transfer-Encoding"]
            if reply.getheader("Content-Length") is None:
                fields.append(("Content-Length", len(content)))
            if fate != "lost":
                self.answer(reply.status, fields, content[: len(content) // 2] if fate else content)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay

    def chunks(self):
        size = None
        while size != 0:
            size = int((line := self.rfile.readline()) or b"0", 16)
            yield line + self.rfile.read(size + 2)

    def answer(self, status, fields, content):
        self.send_response_only(status)
        for name, value in fields:
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(content)


@pytest.fixture(scope="session")
def minio(tmp_path_factory):
    if not shutil.which("minio"):
        pytest.skip("minio is not on the PATH")
    with running_minio(tmp_path_factory.mktemp("minio")) as server:
        yield server


@pytest.fixture
def bucket(minio, monkeypatch):
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name, value in environment(minio.port).items():
        monkeypatch.setenv(name, value)
    return minio.new_bucket()


@pytest.fixture
def proxy(minio, bucket, monkeypatch):
    with Proxy(minio.port) as proxy:
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{proxy.port}")
        yield proxy
