"""A real PostgreSQL on loopback, in a folder of its own.

with Postgres() as server:
    url = server.new_database()
    server.stop(); server.start()
"""

import itertools
import os
import pwd
import secrets
import shutil
import signal
import subprocess
import tempfile
import time
from pathlib import Path

import psycopg

from tests.support.processes import free_port
from tests.support.tools import need_tool


class Postgres:
    def __init__(self):
        versions = sorted(Path("/usr/lib/postgresql").glob("*/bin"), reverse=True)
        self._bin = need_tool("initdb", also=versions).resolve().parent
        self.port, self.process = free_port(), None
        self._password, self._numbers = secrets.token_hex(8), itertools.count(1)
        self._as = {}
        if os.geteuid() == 0:  # PostgreSQL refuses to run as root
            nobody = pwd.getpwnam("nobody")
            self._as = {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}

    def __enter__(self):
        self.folder = Path(tempfile.mkdtemp(prefix="mcgw-postgres-"))
        try:
            (self.folder / "password").write_text(self._password)
            for path in (self.folder, self.folder / "password") if self._as else ():
                os.chown(path, self._as["user"], self._as["group"])
            options = ["-U", "mcgw", "--pwfile=password", "-A", "scram-sha-256", "-E", "UTF8"]
            command = [self._bin / "initdb", "-D", "data", "--no-sync", "--no-locale", *options]
            done = subprocess.run(
                command, cwd=self.folder, capture_output=True, text=True, check=False, **self._as
            )
            assert done.returncode == 0, done.stderr
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self.stop(crash=True)
        shutil.rmtree(self.folder)

    def url(self, database="postgres"):
        return f"postgresql://mcgw:{self._password}@127.0.0.1:{self.port}/{database}"

    def run(self, sql, url=None):
        with psycopg.connect(url or self.url(), autocommit=True, connect_timeout=10) as connection:
            cursor = connection.execute(sql)
            return cursor.fetchall() if cursor.description else None

    def new_database(self):
        """The URL of an empty one."""
        name = f"lms{next(self._numbers)}"
        self.run(f"CREATE DATABASE {name}")
        return self.url(name)

    def start(self):
        """On the same port each time. Returns once it takes connections."""
        command = [self._bin / "postgres", "-D", "data", "-h", "127.0.0.1", "-p", str(self.port)]
        with (self.folder / "log").open("ab") as log:
            self.process = subprocess.Popen(
                [*command, "-k", ""], cwd=self.folder, stdout=log, stderr=log, **self._as
            )
        until = time.monotonic() + 120
        while True:
            try:
                return self.run("SELECT 1")
            except psycopg.OperationalError:
                running = self.process.poll() is None and time.monotonic() < until
                assert running, (self.folder / "log").read_text()
                time.sleep(0.05)

    def stop(self, crash=False):
        """With `crash` it writes no checkpoint, and must recover at the next start."""
        if self.process:
            self.process.send_signal(signal.SIGQUIT if crash else signal.SIGINT)
            self.process.wait(120)
            self.process = None

    def restart(self, crash=False):
        self.stop(crash)
        self.start()
