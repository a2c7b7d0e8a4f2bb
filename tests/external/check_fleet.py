"""Three nodes behind HAProxy, with the configuration in deploy/."""

import contextlib
import csv
import http.client
import json
import re
import socket
import subprocess
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import rig
from rig import Nginx, Tenure, expect

CONFIGURATION = Path(__file__).parents[2] / "deploy" / "haproxy.cfg"
OBJECTS = 600
CLIENTS = 4


class Balancer:
    def __init__(self, folder: Path, nodes: list[Tenure]) -> None:
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.address = f"127.0.0.1:{probe.getsockname()[1]}"
        self.control = folder / "haproxy.sock"
        text = CONFIGURATION.read_text().replace("bind :80", f"bind {self.address}")
        for number, node in enumerate(nodes, 1):
            ours = f"{node.address} id {number} port {node.admin.split(':')[1]}"
            text = text.replace(f"192.0.2.{number}:8080 id {number} port 9180", ours)
        addresses = re.findall(r"^ +(?:bind|server \S+) (\S+)", text, re.MULTILINE)
        expect(all(address.startswith("127.0.0.1:") for address in addresses), f"not on loopback: {addresses}")
        self.file = folder / "haproxy.cfg"
        self.file.write_text(f"global\n    maxconn 100\n    stats socket {self.control}\n{text}")

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        process = subprocess.Popen([rig.program("haproxy"), "-q", "-db", "-f", self.file], env=rig.ENVIRONMENT)
        try:
            rig.wait_until("HAProxy starts", lambda: self.control.exists() or process.poll() is not None)
            expect(process.poll() is None, "HAProxy exited")
            yield
        finally:
            process.kill()
            process.wait()

    def nodes_up(self) -> int:
        with socket.socket(socket.AF_UNIX) as control:
            control.connect(str(self.control))
            control.sendall(b"show stat\n")
            rows = list(csv.DictReader(control.makefile()))
        return sum(row["svname"].startswith("cache-") and row["status"] == "UP" for row in rows)

    def hits(self, body: bytes, family: str, count: int = OBJECTS) -> float:
        """Asks for each object of a family in turn, and returns the share that hit."""
        hits = 0
        # On one connection, HAProxy has ended each request before the next, so none spills over.
        with contextlib.closing(http.client.HTTPConnection(self.address, timeout=rig.PATIENCE)) as connection:
            for number in range(count):
                connection.request("GET", f"/o?{family}{number}")
                response = connection.getresponse()
                expect(response.read() == body, f"wrong bytes, with status {response.status}")
                hits += response.headers["Cache-Status"].startswith("tenure; hit")
        return hits / count


def keep_addresses(node: Tenure) -> None:
    """Makes the next start use the ports that this one was given."""
    settings = json.loads(node.config.read_text())
    node.config.write_text(json.dumps({**settings, "listen": node.address, "admin": {"listen": node.admin}}))


def kill_under_load(balancer: Balancer, node: Tenure, body: bytes) -> None:
    """Any request that fails meanwhile raises. A body this small leaves its node in one write."""
    done = threading.Event()

    def client() -> None:
        while not done.is_set():
            balancer.hits(body, "load", 30)

    with ThreadPoolExecutor(CLIENTS) as pool:
        before = node.metric("tenure_requests_total")
        clients = [pool.submit(client) for _ in range(CLIENTS)]
        try:
            rig.wait_until("the node is busy", lambda: node.metric("tenure_requests_total") > before + 100)
            node.process.kill()
            node.process.wait()
            rig.wait_until("HAProxy sees the loss", lambda: balancer.nodes_up() == 2)
        finally:
            done.set()
        for finished in clients:
            finished.result()


def main() -> None:
    binary = rig.arguments(__doc__).parse_args().binary
    with rig.scratch() as folder, Nginx(folder) as origin, contextlib.ExitStack() as stack:
        rig.write_random(origin.root / "o", 4000)
        body = (origin.root / "o").read_bytes()
        nodes = []
        for name in "abc":
            (folder / name).mkdir()
            nodes.append(stack.enter_context(Tenure(binary, folder / name, origin.url, disk=64 * rig.MIB)))
        balancer, victim = Balancer(folder, nodes), nodes[0]
        keep_addresses(victim)
        stack.enter_context(balancer.running())

        passes = [balancer.hits(body, "a") for _ in range(2)]
        expect(passes == [0, 1], f"hit ratios of two passes: {passes}")
        entries = [int(node.metric("tenure_entries")) for node in nodes]
        expect(sum(entries) == len(origin.responses()) == OBJECTS, f"not stored once each: {entries}")
        balancer.hits(body, "load", 30)
        rig.wait_until("all is written", lambda: victim.metric("tenure_waiting_bytes") == 0)

        kill_under_load(balancer, victim, body)
        remaining = balancer.hits(body, "a")
        expect(0.57 < remaining < 0.77, f"{remaining:.0%} hit with one node of three gone")

        victim.start()
        rig.wait_until("HAProxy sees the return", lambda: balancer.nodes_up() == 3)
        expect(balancer.hits(body, "a") == 1, "the node came back cold")
        expect(victim.metric("tenure_requests_total") == entries[0], "the node did not get its objects back")

        with ThreadPoolExecutor(CLIENTS) as pool:
            families = [f"crowd{client}-" for client in range(CLIENTS)]
            for family in families:
                balancer.hits(body, family, OBJECTS // CLIENTS)
            together = list(pool.map(lambda family: balancer.hits(body, family, OBJECTS // CLIENTS), families))
        print(f"with {CLIENTS} clients at once, {1 - sum(together) / CLIENTS:.0%} of requests spill to another node")

        rig.run(str(binary), "purge", "--all", "--admin", ",".join(node.admin for node in nodes))
        expect(balancer.hits(body, "a", 60) == 0, "the purge missed a node")
        print(f"objects on each node {entries}; {remaining:.0%} hit after a kill, and all after its return")


if __name__ == "__main__":
    main()
