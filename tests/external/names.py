"""Host names for a check: a DNS server on loopback, and a hosts file for programs that ask the C library."""

import os
import socket
import socketserver
import struct
import subprocess
import threading
from pathlib import Path

import rig

TYPE_A = 1
NO_SUCH_NAME = 3


class Names:
    def __init__(self, folder: Path) -> None:
        self.hosts_file = folder / "hosts"
        self.records: dict[str, list[str]] = {}
        self.environment = {
            **rig.ENVIRONMENT,
            "LD_PRELOAD": "libnss_wrapper.so",
            "NSS_WRAPPER_HOSTS": str(self.hosts_file),
        }
        loaded = subprocess.run([rig.program("true")], env=self.environment, capture_output=True, check=True)
        rig.expect(not loaded.stderr, "libnss-wrapper is not installed")

    def __enter__(self) -> "Names":
        answer = self._answer

        class Handler(socketserver.BaseRequestHandler):
            def handle(self) -> None:
                query, server = self.request
                server.sendto(answer(query), self.client_address)

        self.server = socketserver.UDPServer(("127.0.0.1", 0), Handler)
        self.address = f"127.0.0.1:{self.server.socket.getsockname()[1]}"
        threading.Thread(target=self.server.serve_forever, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self.server.shutdown()
        self.server.server_close()

    def publish(self, records: dict[str, list[str]]) -> None:
        self.records = records
        # The wrapper reads the file again when its time, in whole seconds, has changed.
        modified = self.hosts_file.stat().st_mtime + 1 if self.hosts_file.exists() else 1
        new = self.hosts_file.with_suffix(".new")
        new.write_text("".join(f"{address} {name}\n" for name in records for address in records[name]))
        os.utime(new, (modified, modified))
        new.replace(self.hosts_file)

    def _answer(self, query: bytes) -> bytes:
        labels, at = [], 12
        while length := query[at]:
            labels.append(query[at + 1 : at + 1 + length].decode())
            at += 1 + length
        known = self.records.get(".".join(labels).lower())
        addresses = known if known and int.from_bytes(query[at + 1 : at + 3]) == TYPE_A else []
        header = query[:2] + struct.pack(">5H", 0x8180 | (0 if known else NO_SUCH_NAME), 1, len(addresses), 0, 0)
        # Each record points back at the name in the question.
        record = struct.pack(">3HIH", 0xC00C, TYPE_A, 1, 1, 4)
        return header + query[12 : at + 5] + b"".join(record + socket.inet_aton(address) for address in addresses)
