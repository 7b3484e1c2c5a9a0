"""A real PostgreSQL server on a loopback port of its own, with its data in a temporary folder."""

import os
import shutil
import signal
import socket
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import psycopg
import pytest

from tests.support import wait_until

PROGRAMS = max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=Path("/none")).parent
IS_INSTALLED = (PROGRAMS / "initdb").exists()
_ACCOUNT = {"user": "nobody", "extra_groups": []} if os.geteuid() == 0 else {}  # it refuses root
_SETTINGS = {
    "listen_addresses": "127.0.0.1",
    "unix_socket_directories": "",
    "fsync": "off",
    "max_prepared_transactions": 2,
    # None of these may change what is read or written.
    "timezone": "Asia/Kathmandu",
    "datestyle": "German",
    "extra_float_digits": 0,
}


class PostgresServer:
    def __init__(self, folder):
        self._folder = folder
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port = probe.getsockname()[1]
        command = [PROGRAMS / "initdb", folder, "-U", "admin", "-E", "UTF8", "--no-locale", "-N"]
        subprocess.run(command, check=True, capture_output=True, cwd="/", **_ACCOUNT)
        rules = "host all admin 127.0.0.1/32 trust\nhost all all 127.0.0.1/32 scram-sha-256\n"
        (folder / "pg_hba.conf").write_text(rules)

    def url(self, user="admin"):
        return f"postgresql://{user}@127.0.0.1:{self.port}/postgres"

    def connect(self, **options):
        return psycopg.connect(self.url(), options="-c datestyle=ISO", **options)

    def sql(self, statement, *values):
        with self.connect(autocommit=True) as connection:
            cursor = connection.execute(statement, values or None)
            return cursor.fetchall() if cursor.description else None

    def start(self):
        settings = [f"--{name}={value}" for name, value in _SETTINGS.items()]
        command = [PROGRAMS / "postgres", "-D", self._folder, "-p", str(self.port), *settings]
        self._process = subprocess.Popen(command, stderr=subprocess.DEVNULL, cwd="/", **_ACCOUNT)
        wait_until(self._is_ready)

    def crash(self):
        """With no shutdown checkpoint, so the next start recovers from the log."""
        self._process.send_signal(signal.SIGQUIT)
        self._process.wait()

    def _is_ready(self):
        assert self._process.poll() is None, "the server has ended"
        try:
            return self.sql("select 1")
        except psycopg.OperationalError:
            return False


@contextmanager
def running_postgres():
    if not IS_INSTALLED:
        pytest.skip("Debian's PostgreSQL server is not installed")
    with tempfile.TemporaryDirectory() as folder:
        if _ACCOUNT:
            shutil.chown(folder, _ACCOUNT["user"])
        server = PostgresServer(Path(folder))
        server.start()
        try:
            yield server
        finally:
            server.crash()
