"""Killed again and again while it evicts, the proxy gives no wrong byte and keeps what was on disk.

A miss cannot tell a loss from an eviction. So the objects that must still hit have a partition with
room for them all, and the partition that evicts is judged by its bytes on disk.
"""

import contextlib
import http.client
import random
import time
from concurrent.futures import ThreadPoolExecutor

from rig import BLOCK, MIB, Nginx, Tenure, arguments, expect, get, scratch, write_random

DISK = 64 * MIB
CLIENTS = 4

# Each file is many objects, told apart by their queries.
SIZES = [random.Random(number).choice([9_000, 30_000, 70_000, BLOCK + 5_000]) + number for number in range(64)]

# The first take a quarter of the cache; the others fight for what their partition leaves.
KEPT, OTHERS = 180, 1500

SETTINGS = {
    "partitions": {"kept": {"share": "40%"}},
    "routes": [{"prefix": "/kept/", "strip_prefix": True, "origin": "main", "partition": "kept"}, {"origin": "main"}],
}


def is_hit(address: str, bodies: list[bytes], number: int) -> bool:
    prefix = "/kept" if number < KEPT else ""
    with get(address, f"{prefix}/{number % len(bodies)}?{number}") as response:
        expect(response.read() == bodies[number % len(bodies)], f"object {number} has wrong bytes")
        return response.headers["Cache-Status"].startswith("tenure; hit")


def bytes_on_disk(proxy: Tenure) -> float:
    """Both levels come from one scrape."""
    with get(proxy.admin, "/metrics") as response:
        levels = dict(line.rsplit(" ", 1) for line in response.read().decode().splitlines() if line[:1].isalpha())
    return float(levels['tenure_used_bytes{partition="default"}']) - float(levels["tenure_waiting_bytes"])


def churn(address: str, bodies: list[bytes], first: int) -> None:
    """Asks for objects until the proxy dies."""
    with contextlib.suppress(OSError, http.client.HTTPException):
        while True:
            is_hit(address, bodies, first + int(OTHERS * random.random() ** 2))


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--kills", type=int, default=20)
    options = parser.parse_args()
    with scratch() as folder, Nginx(folder) as origin:
        for number, size in enumerate(SIZES):
            write_random(origin.root / str(number), size)
        bodies = [(origin.root / str(number)).read_bytes() for number in range(len(SIZES))]
        with Tenure(options.binary, folder, origin.url, disk=DISK, memory=8 * MIB, settings=SETTINGS) as proxy:
            for number in range(KEPT + OTHERS // 2):
                is_hit(proxy.address, bodies, number)
            time.sleep(1)
            hits, evictions, damaged, before, after = 0, 0.0, 0.0, 0.0, 0.0
            for kill in range(options.kills):
                with ThreadPoolExecutor(CLIENTS) as pool:
                    # The popular ones among the others drift, so that there is always cause to evict.
                    clients = [pool.submit(churn, proxy.address, bodies, KEPT + kill * 40) for _ in range(CLIENTS)]
                    try:
                        time.sleep(random.uniform(0.2, 0.6))
                        evictions += proxy.metric("tenure_evictions_total")
                        damaged += proxy.metric("tenure_device_checksum_failures_total")
                        before += bytes_on_disk(proxy)
                    finally:
                        proxy.process.kill()
                        proxy.process.wait()
                    for client in clients:
                        client.result()
                proxy.start()
                hits += sum(is_hit(proxy.address, bodies, number) for number in range(KEPT))
                after += bytes_on_disk(proxy)
    share = hits / KEPT / options.kills
    print(f"{options.kills} kills, {evictions:.0f} evictions, {damaged:.0f} damaged records, {share:.2%} still hit")
    print(f"the partition that evicts kept {after / before:.2%} of its bytes on disk")
    expect(evictions > options.kills, "too little was evicted to prove anything")
    expect(damaged == 0, "the index pointed at pages that did not hold their record")
    expect(share >= 0.99 and after >= 0.99 * before, "too much was lost")


if __name__ == "__main__":
    main()
