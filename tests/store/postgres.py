"""A PostgreSQL server of the tests' own, from the system's package. It listens only on a socket file."""

import os
import shutil
import subprocess
from contextlib import ExitStack
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest


class Postgres(ExitStack):
    def __init__(self, durable=False):
        super().__init__()
        found = [*Path("/usr/lib/postgresql").glob("*/bin/initdb"), *filter(None, [shutil.which("initdb")])]
        if not found:
            pytest.skip("PostgreSQL's server is not installed (Debian's package `postgresql`)")
        self._programs, self._numbers = Path(found[0]).resolve().parent, count()
        self._options = "" if durable else "-c fsync=off"
        # The server refuses to run as root, and its user could not enter pytest's folder.
        self._user = "postgres" if os.geteuid() == 0 else None
        self._folder = self.enter_context(TemporaryDirectory())
        if self._user:
            shutil.chown(self._folder, self._user)
        self._run(
            "initdb", "--no-sync", "--auth=trust", "--username=postgres", "--encoding=UTF8", "--no-locale"
        )
        self.start()
        self.callback(self.stop)

    def start(self):
        options = f"-c listen_addresses= -k {self._folder} {self._options}"
        self._run("pg_ctl", "start", "--wait", "--log=log", "--options", options)

    def stop(self):
        self._run("pg_ctl", "stop", "--wait", "--mode=fast")

    def new_database(self):
        """Returns its URL."""
        import psycopg

        name = f"test{next(self._numbers)}"
        with psycopg.connect(self._url("postgres"), autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name}")
        return self._url(name)

    def _url(self, name):
        return f"postgresql://postgres@/{name}?host={self._folder}"

    def _run(self, program, *arguments):
        command = [self._programs / program, *arguments, "--pgdata=data"]
        subprocess.run(command, cwd=self._folder, user=self._user, check=True, stdout=subprocess.DEVNULL)
