"""Three nodes behind HAProxy, as deploy/kubernetes.yaml sets it up. Both HAProxy and `purge` find them by name."""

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
from subprocess import PIPE, STDOUT

import rig
from names import Names
from rig import Nginx, Tenure, expect

SERVICE = "tenure.test.svc.cluster.local"
OBJECTS = 600
CLIENTS = 4


def free_port() -> int:
    with socket.create_server(("127.0.0.2", 0)) as probe:
        return int(probe.getsockname()[1])


class Fleet:
    """Nodes with the same ports on different loopback addresses, as pods have."""

    def __init__(self, names: Names) -> None:
        self.names, self.port, self.admin_port = names, free_port(), free_port()
        self.pods: dict[int, str] = {}

    def place(self, number: int, address: str | None) -> dict[str, object]:
        """Gives a pod's name this address or none, and returns the settings to listen there."""
        self.pods.pop(number, None)
        self.pods.update({number: address} if address else {})
        records = {f"tenure-{pod}.{SERVICE}": [at] for pod, at in self.pods.items()}
        self.names.publish({**records, SERVICE: list(self.pods.values())})
        return {"listen": f"{address}:{self.port}", "admin": {"listen": f"{address}:{self.admin_port}"}}

    def purge(self, binary: Path, *words: str) -> subprocess.Popen[str]:
        command = [str(binary), "purge", "--admin", f"{SERVICE}:{self.admin_port}", *words]
        return subprocess.Popen(command, env=self.names.environment, stdout=PIPE, stderr=STDOUT, text=True)


class Balancer:
    def __init__(self, folder: Path, fleet: Fleet) -> None:
        self.address = f"127.0.0.2:{free_port()}"
        self.control, self.file = folder / "haproxy.sock", folder / "haproxy.cfg"
        text = rig.config_map("haproxy.cfg")
        for shipped, ours in [
            ("maxconn 20000", f"maxconn 100\n    stats socket {self.control}"),
            ("parse-resolv-conf", f"nameserver test {fleet.names.address}"),
            ("bind :8080", f"bind {self.address}"),
            (':8080"', f':{fleet.port}"'),
            ("port 9180", f"port {fleet.admin_port}"),
        ]:
            expect(shipped in text, f"no {shipped} in the shipped settings")
            text = text.replace(shipped, ours)
        self.file.write_text(text)

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        environment = {**rig.ENVIRONMENT, "NAMESPACE": "test"}
        process = subprocess.Popen([rig.program("haproxy"), "-q", "-db", "-f", self.file], env=environment)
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
        return sum(row["status"] == "UP" and row["check_status"].endswith("L7OK") for row in rows)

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


def both_haproxy_files_agree() -> None:
    def settings(text: str) -> list[str]:
        lines = (line.strip().replace("libc,", "") for line in text.splitlines())
        return [line for line in lines if line and not line.startswith(("#", "global", "maxconn", "bind", "server"))]

    alone, embedded = settings((rig.DEPLOY / "haproxy.cfg").read_text()), settings(rig.config_map("haproxy.cfg"))
    expect(alone == embedded, f"the two differ in {set(alone) ^ set(embedded)}")


def miss_a_purge(fleet: Fleet, balancer: Balancer, node: Tenure, origin: Nginx) -> None:
    """The node is down during a purge, leaves DNS, and comes back warm with another address."""
    node.process.terminate()
    node.process.wait()
    rig.write_random(origin.root / "new", 3000)
    body = (origin.root / "new").replace(origin.root / "o").read_bytes()
    urls = [f"http://a/o?a{number}" for number in range(60)]
    with fleet.purge(node.binary, urls[0]) as once:
        said = once.communicate()[0]
    expect(once.returncode == 1 and "missed 1 of 3 nodes" in said, said)

    purge = fleet.purge(node.binary, *urls, "--retry-for", f"{rig.PATIENCE}s")
    try:
        assert purge.stdout
        lines = "".join(purge.stdout.readline() for _ in range(3))
        expect(lines.count("purged 60 URLs") == 2 and "still trying" in lines, lines)
        fleet.place(0, None)
        balancer.hits(body, "a", len(urls))
        settings = json.loads(node.config.read_text())
        node.config.write_text(json.dumps({**settings, **fleet.place(0, "127.0.0.5")}))
        node.flags = ["--wait-for-purges", "3s"]
        node.start()

        def serves_again() -> bool:
            # This raises on the old bytes, whichever node sends them.
            balancer.hits(body, "a", len(urls))
            return node.metric("tenure_requests_total") >= len(urls)

        rig.wait_until("the node has its share of the traffic again", serves_again)
        expect(purge.wait(rig.PATIENCE) == 0, purge.stdout.read())
        expect(node.metric("tenure_entries") > len(urls), "the node came back cold")
    finally:
        purge.kill()
        purge.communicate()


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
    both_haproxy_files_agree()
    with rig.scratch() as folder, Nginx(folder) as origin, contextlib.ExitStack() as stack:
        rig.write_random(origin.root / "o", 4000)
        body = (origin.root / "o").read_bytes()
        fleet, nodes = Fleet(stack.enter_context(Names(folder))), []
        for number in range(3):
            (home := folder / str(number)).mkdir()
            settings = fleet.place(number, f"127.0.0.{number + 2}")
            nodes.append(stack.enter_context(Tenure(binary, home, origin.url, disk=64 * rig.MIB, settings=settings)))
        balancer, victim = Balancer(folder, fleet), nodes[0]
        stack.enter_context(balancer.running())
        rig.wait_until("HAProxy finds the nodes", lambda: balancer.nodes_up() == 3)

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

        miss_a_purge(fleet, balancer, victim, origin)
        with fleet.purge(binary, "--all") as purge:
            said = purge.communicate()[0]
        expect(purge.returncode == 0 and said.count(": purged") == 3, said)
        expect(balancer.hits((origin.root / "o").read_bytes(), "a", 60) == 0, "the purge missed a node")
        print(f"objects on each node {entries}; {remaining:.0%} hit after a kill, and all after its return")


if __name__ == "__main__":
    main()
