"""Memory stays bounded while 200 slow clients read one large object, cold and then stored, and while
HTTP/2 clients leave whole pages of pictures unread."""

import contextlib
import hashlib
import http.client
import os
import socket
import struct
import time
from collections.abc import Iterator
from pathlib import Path

from rig import BLOCK, MIB, PATIENCE, Nginx, Tenure, arguments, expect, get, scratch, wait_until, write_random

READERS = 200
SIPS = 40
SIP = 32 << 10
# With the sip's size, this holds a reader to 640 KiB a second at most.
PAUSE = 0.05

PAGES = 10
STREAMS = 100
PICTURE = 200_000
HTTP2_ALLOWANCE = 2 * MIB
HEADERS, SETTINGS = 1, 4
END_STREAM_AND_HEADERS = 5


@contextlib.contextmanager
def slow_reader(proxy: Tenure, start: int) -> Iterator[http.client.HTTPResponse]:
    """A download from `start` on, whose small socket buffer soon pushes back."""
    connection = http.client.HTTPConnection(proxy.address)
    with socket.socket() as connection.sock:
        connection.sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, SIP)
        connection.sock.settimeout(PATIENCE)
        connection.sock.connect((connection.host, connection.port))
        connection.request("GET", "/large", headers={"Range": f"bytes={start}-"} if start else {})
        with connection.getresponse() as response:
            yield response


def read_slowly(proxy: Tenure, original: Path, wanted: str, starts: list[int]) -> None:
    """The readers sip, and then stall while one fast client takes the whole object."""
    with contextlib.ExitStack() as stack:
        file = stack.enter_context(original.open("rb")).fileno()
        readers = [(start, stack.enter_context(slow_reader(proxy, start))) for start in starts]

        def sip(number: int) -> None:
            for start, reader in readers:
                at = start + number * SIP
                expect(reader.read(SIP) == os.pread(file, SIP, at), f"wrong bytes at {at}")
            time.sleep(PAUSE)

        for number in range(SIPS // 2):
            sip(number)
        with get(proxy.address, "/large") as response:
            found = hashlib.sha256()
            while piece := response.read(MIB):
                found.update(piece)
        expect(found.hexdigest() == wanted, "the fast client's copy differs")
        for number in range(SIPS // 2, SIPS):
            sip(number)
    # Each reader may hold a block, which readers at the same place share.
    proxy.expect_bounded_memory(len(set(starts)) * BLOCK)


def frame(kind: int, flags: int, stream: int, payload: bytes) -> bytes:
    return len(payload).to_bytes(3) + struct.pack(">BBI", kind, flags, stream) + payload


def unread_page(targets: list[str]) -> bytes:
    """An HTTP/2 client's requests. In HPACK they are GET, http, a literal path and a literal host."""
    heads = (bytes([0x82, 0x86, 0x04, len(target)]) + target.encode() + b"\x01\x01a" for target in targets)
    requests = (frame(HEADERS, END_STREAM_AND_HEADERS, 2 * number + 1, head) for number, head in enumerate(heads))
    return b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + frame(SETTINGS, 0, 0, b"") + b"".join(requests)


def stall_http2(proxy: Tenure, is_stored: bool) -> None:
    def fetch(target: str) -> None:
        with get(proxy.address, target) as response:
            expect(len(response.read()) == PICTURE, "a wrong body")

    pages = [[f"/picture?{page}-{number}" for number in range(STREAMS)] for page in range(PAGES)]
    for page in pages if is_stored else []:
        for target in page:
            fetch(target)
    host, port = proxy.address.split(":")
    with contextlib.ExitStack() as stack:
        for page in pages:
            stack.enter_context(socket.create_connection((host, int(port)))).sendall(unread_page(page))
        responses = (1 + is_stored) * PAGES * STREAMS
        wait_until("every stream has begun", lambda: proxy.metric("tenure_first_byte_seconds_count") >= responses)
        total = PAGES * STREAMS * PICTURE
        wait_until("every picture has come", lambda: proxy.metric("tenure_origin_bytes_total") >= total)
        fetch(pages[0][0])
        proxy.expect_bounded_memory(0 if is_stored else PAGES * HTTP2_ALLOWANCE)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--mib", type=int, default=256, help="the size of the object")
    options = parser.parse_args()
    size = options.mib * MIB
    # Readers far apart share no block, which is the harder case.
    crowds = {"from the start": [0] * READERS, "spread out": [size // READERS * n for n in range(READERS)]}
    with scratch() as folder, Nginx(folder) as origin:
        wanted = write_random(origin.root / "large", size)
        for name, starts in crowds.items():
            with scratch() as home, Tenure(options.binary, home, origin.url, disk=size * 5 // 4) as proxy:
                for state in ("cold", "stored"):
                    print(f"{READERS} readers {name}, {state}: ", end="", flush=True)
                    read_slowly(proxy, origin.root / "large", wanted, starts)
        write_random(origin.root / "picture", PICTURE)
        for state in ("cold", "stored"):
            with scratch() as home, Tenure(options.binary, home, origin.url) as proxy:
                print(f"{PAGES} HTTP/2 connections with {STREAMS} unread streams, {state}: ", end="", flush=True)
                stall_http2(proxy, is_stored=state == "stored")


if __name__ == "__main__":
    main()
