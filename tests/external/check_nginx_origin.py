"""Files from a real nginx keep their hashes on the miss, on the hit and after a restart."""

import hashlib

from rig import BLOCK, MIB, Nginx, Tenure, arguments, expect, get, scratch, write_random


def read_all(proxy: Tenure, hashes: dict[str, str], cache_status: str) -> None:
    for name, wanted in hashes.items():
        with get(proxy.address, f"/{name}") as response:
            found, status = hashlib.sha256(), response.headers["Cache-Status"]
            while piece := response.read(MIB):
                found.update(piece)
        expect(found.hexdigest() == wanted, f"the file of {name} bytes differs ({status})")
        expect(status.startswith(cache_status), f"the file of {name} bytes: {status}")
    print(f"{len(hashes)} files match ({cache_status})")
    proxy.expect_bounded_memory()


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--mib", type=int, default=256, help="the size of the largest file")
    options = parser.parse_args()
    largest = options.mib * MIB
    with scratch() as folder, Nginx(folder) as origin:
        sizes = (0, 1, BLOCK - 1, BLOCK, BLOCK + 1, largest)
        hashes = {str(size): write_random(origin.root / str(size), size) for size in sizes}
        with Tenure(options.binary, folder, origin.url, disk=largest * 5 // 4 + 16 * MIB) as proxy:
            read_all(proxy, hashes, "tenure; fwd=uri-miss")
            read_all(proxy, hashes, "tenure; hit")
            proxy.restart()
            read_all(proxy, hashes, "tenure; hit")
        expect(origin.responses() == list(sizes), f"the origin sent {origin.responses()}")


if __name__ == "__main__":
    main()
