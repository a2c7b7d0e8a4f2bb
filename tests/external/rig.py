"""What the checks with real programs share: the proxy, an nginx origin, and test files.

Everything listens on loopback and lives in one temporary folder, which TMPDIR places.
"""

import argparse
import contextlib
import getpass
import hashlib
import http.client
import json
import os
import random
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import textwrap
import time
import urllib.parse
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

DEPLOY = Path(__file__).resolve().parents[2] / "deploy"

MIB = 1 << 20
BLOCK = 256 << 10

# Seconds. Long enough for a debug build on a busy machine.
PATIENCE = 120

# What the process may hold beyond its RAM tier and its index.
MEMORY_ALLOWANCE = 100 * MIB

# No proxy settings, credentials or TENURE_* variables reach the programs.
ENVIRONMENT = {"PATH": os.environ.get("PATH", os.defpath) + ":/usr/sbin"}


def arguments(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("binary", type=lambda path: Path(path).resolve(), help="the tenure binary")
    return parser


def expect(holds: object, otherwise: str) -> None:
    if not holds:
        raise AssertionError(otherwise)


def program(name: str) -> str:
    return shutil.which(name, path=ENVIRONMENT["PATH"]) or sys.exit(f"{name} is not installed")


def run(name: str, *words: str | Path) -> bytes:
    """The output of a program that must succeed."""
    command = [program(name), *map(str, words)]
    return subprocess.check_output(command, env=ENVIRONMENT, stdin=subprocess.DEVNULL, timeout=PATIENCE)


def wait_until(what: str, has_happened: Callable[[], object]) -> None:
    deadline = time.monotonic() + PATIENCE
    while not has_happened():
        expect(time.monotonic() < deadline, f"gave up waiting until {what}")
        time.sleep(0.02)


@contextlib.contextmanager
def scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="tenure-") as folder:
        yield Path(folder)


def write_random(path: Path, size: int) -> str:
    """Writes bytes that depend only on the file's name, and returns their SHA-256."""
    source = random.Random(path.name)
    with path.open("wb") as file:
        for start in range(0, size, MIB):
            file.write(source.randbytes(min(MIB, size - start)))
    return digest(path)


def digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@contextlib.contextmanager
def get(address: str, target: str) -> Iterator[http.client.HTTPResponse]:
    """A 200 whose body is yet to be read."""
    with contextlib.closing(http.client.HTTPConnection(address, timeout=PATIENCE)) as connection:
        connection.request("GET", target)
        response = connection.getresponse()
        expect(response.status == 200, f"{target} answered {response.status}")
        yield response


def config_map(name: str) -> str:
    """The text of a file that deploy/kubernetes.yaml holds."""
    manifest = (DEPLOY / "kubernetes.yaml").read_text()
    return textwrap.dedent(re.findall(rf"  {name}: \|\n(.*?\n)---", manifest, re.DOTALL)[0])


class Nginx:
    """An origin that serves the files in `root`, fresh for an hour."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder / "nginx"
        self.root = self.folder / "root"
        self.root.mkdir(parents=True)
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port: int = probe.getsockname()[1]
        self.url = f"http://127.0.0.1:{self.port}"

    def __enter__(self) -> "Nginx":
        kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
        (self.folder / "nginx.conf").write_text(f"""
            daemon off;
            master_process off;
            user {getpass.getuser()};
            pid pid;
            events {{ worker_connections 4096; }}
            http {{
                {" ".join(f"{kind}_temp_path temp;" for kind in kinds)}
                log_format sent $body_bytes_sent;
                access_log access.log sent;
                sendfile on;
                send_timeout 1h;
                server {{ listen 127.0.0.1:{self.port} backlog=4096; root root; expires 1h; }}
            }}""")
        command = [program("nginx"), "-e", "stderr", "-p", str(self.folder), "-c", "nginx.conf"]
        self.process = subprocess.Popen(command, env=ENVIRONMENT)
        # It writes its pid once it listens.
        wait_until("nginx starts", lambda: (self.folder / "pid").exists() or self.process.poll() is not None)
        expect(self.process.poll() is None, "nginx exited")
        return self

    def __exit__(self, *_: object) -> None:
        self.process.kill()
        self.process.wait()

    def responses(self) -> list[int]:
        """The bytes of body in each response that has ended."""
        return [int(line) for line in (self.folder / "access.log").read_text().split()]


class Tenure:
    """The proxy in front of one origin. `settings` replace top-level keys of its configuration."""

    def __init__(
        self,
        binary: Path,
        folder: Path,
        origin: str,
        disk: int = 256 * MIB,
        memory: int = 32 * MIB,
        settings: Mapping[str, object] | None = None,
    ) -> None:
        self.binary, self.memory = binary, memory
        self.flags: list[str] = []
        self.config, self.log = folder / "tenure.yaml", folder / "tenure.log"
        config = {
            "listen": "127.0.0.1:0",
            "workers": 2,
            "admin": {"listen": "127.0.0.1:0"},
            "storage": {
                "devices": [{"path": "cache.dat", "size": f"{disk // MIB}MiB"}],
                "memory": f"{memory // MIB}MiB",
                "shared_memory": "shm",
            },
            "origins": {"main": {"url": origin}},
            "routes": [{"origin": "main"}],
        }
        self.config.write_text(json.dumps({**config, **(settings or {})}))

    def __enter__(self) -> "Tenure":
        self.start()
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        self.process.kill()
        self.process.wait()
        if failure:
            print(self.log.read_text(), file=sys.stderr)

    def start(self) -> None:
        with self.log.open("w") as log:
            command = [str(self.binary), "serve", "--config", str(self.config), *self.flags]
            self.process = subprocess.Popen(command, env=ENVIRONMENT, stderr=log)
        wait_until("tenure starts", lambda: self._announced("admin") or self.process.poll() is not None)
        expect(self.process.poll() is None, f"tenure exited: {self.log.read_text()}")
        self.addresses, self.admin = self._announced("listening"), self._announced("admin")[0]

    def restart(self) -> None:
        self.process.terminate()
        expect(self.process.wait(PATIENCE) == 0, "tenure did not exit cleanly")
        self.start()

    def _announced(self, role: str) -> list[str]:
        return re.findall(rf"{role} on (\S+)\n", self.log.read_text())

    @property
    def address(self) -> str:
        """Of the first listener. It changes with each start."""
        return self.addresses[0]

    def url(self, target: str) -> str:
        return f"http://{self.address}{target}"

    def inspect(self, target: str) -> Any:
        with get(self.admin, "/inspect?" + urllib.parse.urlencode({"url": self.url(target)})) as response:
            return json.load(response)

    def metric(self, name: str) -> float:
        """The sum over its labels."""
        with get(self.admin, "/metrics") as response:
            values = re.findall(rf"^{name}(?:{{.*}})? (\S+)$", response.read().decode(), re.MULTILINE)
        expect(values, f"no metric {name}")
        return sum(map(float, values))

    def cpu_seconds(self) -> float:
        """Of all its threads, in user and kernel mode."""
        threads = Path(f"/proc/{self.process.pid}/task").iterdir()
        return sum(int((thread / "schedstat").read_text().split()[0]) for thread in threads) / 1e9

    def expect_bounded_memory(self, for_connections: int = 0) -> None:
        """Checks the most that this process has had resident, as the kernel recorded it."""
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        peak = int(re.findall(r"VmHWM:\s*(\d+) kB", status)[0]) << 10
        bound = self.memory + self.metric("tenure_index_bytes") + MEMORY_ALLOWANCE + for_connections
        report = f"peak resident memory {peak / MIB:.0f} MiB, bound {bound / MIB:.0f} MiB"
        expect(peak < bound, report)
        print(report)
