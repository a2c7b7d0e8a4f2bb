"""pyarrow reads one column of a large Parquet file: the origin sends little more, and only once."""

import contextlib
import http.client
import io
import random
from pathlib import Path
from typing import Any

import pyarrow
import pyarrow.parquet

from rig import BLOCK, MIB, PATIENCE, Nginx, Tenure, arguments, expect, scratch

COLUMNS = 12
ROW_GROUPS = 3
# Random 8-byte values do not compress, so a column takes 8 MiB of each group.
ROWS = 1 << 20
WANTED = 5


class RemoteFile(io.RawIOBase):
    """Turns each read into a range request, as object-store clients do."""

    def __init__(self, address: str, target: str) -> None:
        self.connection = http.client.HTTPConnection(address, timeout=PATIENCE)
        self.target, self.position = target, 0
        self.connection.request("GET", target, headers={"Range": "bytes=-8"})
        response = self.connection.getresponse()
        expect(response.read().endswith(b"PAR1"), "the suffix is not a Parquet footer")
        self.size = int(response.headers["Content-Range"].rpartition("/")[2])

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self.position = offset + (0, self.position, self.size)[whence]
        return self.position

    def readinto(self, buffer: Any) -> int:
        span = f"bytes={self.position}-{self.position + len(buffer) - 1}"
        self.connection.request("GET", self.target, headers={"Range": span})
        response = self.connection.getresponse()
        expect(response.status == 206, f"{span} answered {response.status}")
        body = response.read()
        buffer[: len(body)] = body
        self.position += len(body)
        return len(body)


def write_table(path: Path) -> None:
    source = random.Random(1)
    schema = pyarrow.schema([(f"c{number}", pyarrow.int64()) for number in range(COLUMNS)])
    with pyarrow.parquet.ParquetWriter(path, schema, use_dictionary=False, compression="none") as writer:
        for _ in range(ROW_GROUPS):
            buffers = [pyarrow.py_buffer(source.randbytes(8 * ROWS)) for _ in range(COLUMNS)]
            columns = [pyarrow.Array.from_buffers(pyarrow.int64(), ROWS, [None, data]) for data in buffers]
            writer.write_table(pyarrow.table(columns, schema=schema), row_group_size=ROWS)


def read_column(source: Path | RemoteFile) -> Any:
    return pyarrow.parquet.ParquetFile(source).read(columns=[f"c{WANTED}"], use_threads=False)


def main(binary: Path) -> None:
    with scratch() as folder, Nginx(folder) as origin, Tenure(binary, folder, origin.url) as proxy:
        path = origin.root / "table.parquet"
        write_table(path)
        groups = map(pyarrow.parquet.read_metadata(path).row_group, range(ROW_GROUPS))
        column = sum(group.column(WANTED).total_compressed_size for group in groups)
        expected = read_column(path)

        sent = []
        for _ in range(2):
            remote = RemoteFile(proxy.address, "/table.parquet")
            with contextlib.closing(remote.connection):
                expect(read_column(remote).equals(expected), "the column differs from the file's")
            sent.append(origin.responses())

        first = sum(sent[0])
        print(
            f"a column of {column / MIB:.1f} MiB in a file of {path.stat().st_size / MIB:.0f} MiB:",
            f"the origin sent {first / MIB:.1f} MiB in {len(sent[0])} responses",
        )
        # Each piece of the column and the footer is rounded out to whole blocks at both ends.
        expect(column <= first <= column + 2 * BLOCK * (ROW_GROUPS + 1), "that is not just the column")
        expect(sent[1] == sent[0], f"the second read reached the origin: {sent[1][len(sent[0]):]}")


if __name__ == "__main__":
    main(arguments(__doc__).parse_args().binary)
