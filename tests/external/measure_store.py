"""Measures the index's size, the times to stop and start, checkpoints, and what hits cost. Use a release build."""

import argparse
import contextlib
import http.client
import json
import os
import shutil
import signal
import socket
import statistics
import subprocess
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from rig import BLOCK, ENVIRONMENT, MIB, Nginx, Tenure, arguments, expect, get, run, scratch

DEVICES = 4

# Seconds for a start or a stop, which take far less even with 100 million entries.
LONGEST = 300

# A block's record has one page more than its body; about 2 % of a device is layout and slack.
BYTES_A_BLOCK = (BLOCK + 4096) * 1.021


@contextlib.contextmanager
def cache(
    binary: Path, origin: str, sizes: list[int], entry_size: str, admin: str = "127.0.0.1:0"
) -> Iterator[tuple[Tenure, Path]]:
    """A proxy on sparse files that has not been started, and its shared memory."""
    with scratch() as folder, tempfile.TemporaryDirectory(dir="/dev/shm") as shared:
        devices = [{"path": f"{number}.dat", "size": f"{size}MiB"} for number, size in enumerate(sizes)]
        for device, size in zip(devices, sizes):
            with (folder / device["path"]).open("wb") as file:
                file.truncate(size * MIB)
        storage = {"devices": devices, "shared_memory": f"{shared}/index", "average_entry_size": entry_size}
        settings = {"storage": storage, "admin": {"listen": admin}}
        yield Tenure(binary, folder, origin, settings=settings), Path(shared, "index")


def bench(proxy: Tenure, *words: str) -> Any:
    command = [str(proxy.binary), "bench", "--config", str(proxy.config), *words]
    return json.loads(subprocess.check_output(command, env=ENVIRONMENT))


def seconds_to_ready(proxy: Tenure, admin: str) -> float:
    """Starts the proxy, and times it from before the exec to the first 200 from /readyz."""
    began, ready = time.monotonic(), list[float]()

    def poll() -> None:
        while not ready and time.monotonic() < began + LONGEST:
            with contextlib.suppress(OSError, AssertionError), get(admin, "/readyz"):
                ready.append(time.monotonic())
            time.sleep(0.002)

    poller = threading.Thread(target=poll)
    poller.start()
    proxy.start()
    poller.join()
    return ready[0] - began


def stop_under_load(proxy: Tenure, how: signal.Signals) -> float:
    """Stops the proxy once it has verified its index, and times it from the signal to the exit."""

    def miss() -> None:
        with contextlib.suppress(OSError, http.client.HTTPException):
            while True:
                with get(proxy.address, f"/file?{os.urandom(8).hex()}") as response:
                    response.read()

    deadline = time.monotonic() + LONGEST
    while proxy.metric("tenure_checkpoints_total") < DEVICES:
        expect(time.monotonic() < deadline, "the first checkpoint never ended")
        time.sleep(0.1)
    client = threading.Thread(target=miss)
    client.start()
    time.sleep(3)
    began = time.monotonic()
    proxy.process.send_signal(how)
    proxy.process.wait(LONGEST)
    seconds = time.monotonic() - began
    client.join()
    return seconds


def device_sizes(entries: int) -> list[int]:
    """In MiB, for this many full blocks."""
    return [int(entries * BYTES_A_BLOCK / DEVICES / MIB)] * DEVICES


def summary(times: list[float]) -> str:
    return f"median {statistics.median(times):.3f} s, most {max(times):.3f} s"


def restarts(options: argparse.Namespace, origin: Nginx) -> None:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        admin = f"127.0.0.1:{probe.getsockname()[1]}"
    with cache(options.binary, origin.url, device_sizes(options.entries), "256KiB", admin) as (proxy, shared):
        entries = bench(proxy, "stock")["entries"]
        with proxy:
            mapped = sum(path.stat().st_blocks * 512 for path in shared.iterdir())
            total = proxy.metric("tenure_index_bytes")
            print(f"{entries:,} entries: {total / entries:.2f} bytes each, {mapped / entries:.2f} of them shared")
            stops = [("SIGTERM", signal.SIGTERM), ("kill -9", signal.SIGKILL), ("no shared memory", signal.SIGTERM)]
            for name, how in stops:
                stop_times, times = [], []
                for _ in range(options.rounds):
                    stop_times.append(stop_under_load(proxy, how))
                    if name == "no shared memory":
                        shutil.rmtree(shared)
                    times.append(seconds_to_ready(proxy, admin))
                    expect(proxy.metric("tenure_entries") > 0.99 * entries, f"entries were lost after {name}")
                print(f"{name}: stopped in {summary(stop_times)}; ready in {summary(times)}")


def checkpoints(options: argparse.Namespace, origin: Nginx) -> None:
    with cache(options.binary, origin.url, device_sizes(options.entries), "256KiB") as (proxy, _):
        figures = bench(proxy, "checkpoints")
    print(f"{figures['entries']:,} entries: a full checkpoint writes {figures['full_bytes']:,} bytes")
    print(f"with 1 % replaced: {figures['changes_bytes']:,} bytes in {figures['changes_seconds']:.3f} s")


def batching(options: argparse.Namespace, origin: Nginx) -> None:
    """A cache of about 100,000 one-page records: first with room for every key, then for a fifth."""
    for figure, keys, look_ups in (("look_ups_a_second", 50_000, 3_000_000), ("hit_ratio", 500_000, 500_000)):
        for name, flags in (("batched", []), ("a lock for each hit", ["--lock-each"])):
            figures = []
            for _ in range(options.rounds):
                with cache(options.binary, origin.url, [400], "4KiB") as (proxy, _):
                    figures.append(bench(proxy, "hotspot", f"--keys={keys}", f"--look-ups={look_ups}", *flags)[figure])
            print(f"{figure}, {name}: median {statistics.median(figures):.4g}")


def hits(options: argparse.Namespace, origin: Nginx) -> None:
    """RAM hits on 1,000 objects, with an index of 100,000 slots and with one of --entries."""
    objects, requests = 1000, 30_000
    (origin.root / "small").write_bytes(bytes(4096))

    def cost(proxy: Tenure) -> float:
        urls = [proxy.url(f"/small?{number}") for number in range(objects)]
        before = proxy.cpu_seconds()
        report = run("h2load", "--h1", f"--requests={requests}", f"--clients={requests // objects}", *urls).decode()
        expect(f"{requests} 2xx" in report, f"not every request succeeded: {report}")
        return proxy.cpu_seconds() - before

    with contextlib.ExitStack() as running:
        sizes = [device_sizes(entries) for entries in (100_000, options.entries)]
        caches = [running.enter_context(cache(options.binary, origin.url, size, "256KiB")) for size in sizes]
        small, large = (running.enter_context(proxy) for proxy, _ in caches)
        for proxy in [small, large] * 10:
            cost(proxy)
        ratios = [cost(large) / cost(small) for _ in range(15 * options.rounds)]
    low, median, high = statistics.quantiles(ratios)
    print(f"a hit with {options.entries:,} slots costs {median:.3f} times as much (quartiles {low:.3f} to {high:.3f})")


def main() -> None:
    measurements = {"restarts": restarts, "checkpoints": checkpoints, "batching": batching, "hits": hits}
    parser = arguments(__doc__)
    parser.add_argument("what", choices=measurements)
    parser.add_argument("--entries", type=int, default=20_000_000, help="full blocks in the stocked cache")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    with scratch() as folder, Nginx(folder) as origin:
        (origin.root / "file").write_bytes(bytes(BLOCK))
        measurements[options.what](options, origin)


if __name__ == "__main__":
    main()
