"""A real Prometheus scrapes the proxy under load, and every dashboard and rule query has data.

Also runs the rules' unit tests, and compares the manual's list of metrics with the proxy's.
"""

import contextlib
import http.client
import json
import math
import random
import re
import socket
import subprocess
import urllib.parse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from rig import ENVIRONMENT, MIB, PATIENCE, Nginx, Tenure, arguments, expect, get, program, run, scratch
from rig import wait_until, write_random

ROOT = Path(__file__).resolve().parents[2]
DASHBOARDS = ROOT / "dashboards"

# Together twice the cache, so that reads reach the device and the policy has to choose.
OBJECTS = 1024
OBJECT_SIZE = 32 << 10
CACHE = 16 * MIB

# What Grafana puts in place of its variables when all instances are chosen.
GRAFANA = {"$instance": ".*", "$__rate_interval": "1m"}


class Prometheus:
    def __init__(self, address: str) -> None:
        self.address = address

    def ask(self, route: str, **parameters: str) -> Any:
        with get(self.address, f"/api/v1/{route}?{urllib.parse.urlencode(parameters)}") as response:
            return json.load(response)["data"]

    def is_ready(self) -> bool:
        with contextlib.suppress(ConnectionError, AssertionError), get(self.address, "/-/ready"):
            return True
        return False

    def rules(self) -> list[Any]:
        return [rule for group in self.ask("rules")["groups"] for rule in group["rules"]]

    def has_data(self, query: str) -> bool:
        """A ratio or a quantile of nothing is NaN, which a panel shows as a gap."""
        return any(math.isfinite(float(series["value"][1])) for series in self.ask("query", query=query)["result"])


@contextlib.contextmanager
def scraping(folder: Path, target: str) -> Iterator[Prometheus]:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        server = Prometheus(f"127.0.0.1:{probe.getsockname()[1]}")
    config = {
        "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
        "rule_files": [str(DASHBOARDS / "rules.yml")],
        "scrape_configs": [{"job_name": "tenure", "static_configs": [{"targets": [target]}]}],
    }
    (folder / "prometheus.yml").write_text(json.dumps(config))
    command = [
        program("prometheus"),
        f"--config.file={folder / 'prometheus.yml'}",
        f"--storage.tsdb.path={folder / 'tsdb'}",
        f"--web.listen-address={server.address}",
        "--log.level=error",
    ]
    with subprocess.Popen(command, env=ENVIRONMENT) as process:
        try:
            wait_until("Prometheus starts", lambda: process.poll() is not None or server.is_ready())
            expect(process.poll() is None, "Prometheus exited")
            yield server
        finally:
            process.kill()


def dashboard_queries() -> dict[str, str]:
    queries = {}
    for panel in json.loads((DASHBOARDS / "tenure.json").read_text())["panels"]:
        for target in panel.get("targets", []):
            query = target["expr"]
            for variable, value in GRAFANA.items():
                query = query.replace(variable, value)
            queries[f"panel {panel['id']}, {panel['title']}, {target['refId']}"] = query
    return queries


def rule_queries(prometheus: Prometheus) -> dict[str, str]:
    """A healthy proxy fires no alert, so an alert's query is asked without its thresholds."""
    return {
        rule["name"]: rule["name"] if rule["type"] == "recording" else re.sub(r" (<|>|==) [\d.]+", "", rule["query"])
        for rule in prometheus.rules()
    }


def check_health_panel(folder: Path) -> None:
    """Workers may drive one device with both engines, and a dead device has none."""
    [query] = [query for name, query in dashboard_queries().items() if "Health" in name]
    series = ['up{device="a"}', 'engine{device="a", engine="uring"}', 'engine{device="a", engine="threads"}']
    inputs = [*((name, "1") for name in series), ('up{device="b"}', "0")]
    expected = [*((name.removeprefix("engine"), 1) for name in series[1:]), ('tenure_device_up{device="b"}', 0)]
    samples = [{"labels": labels, "value": value} for labels, value in expected]
    test = {
        "interval": "1m",
        "input_series": [{"series": f"tenure_device_{name}", "values": value} for name, value in inputs],
        "promql_expr_test": [{"expr": query, "eval_time": "0m", "exp_samples": samples}],
    }
    (folder / "health.yml").write_text(json.dumps({"tests": [test]}))
    run("promtool", "test", "rules", folder / "health.yml")


def load(proxy: Tenure, source: random.Random) -> None:
    """A round of requests, most of them for a few objects."""
    with contextlib.closing(http.client.HTTPConnection(proxy.address, timeout=PATIENCE)) as connection:
        for _ in range(OBJECTS):
            connection.request("GET", f"/object?{int(OBJECTS * source.random() ** 2)}")
            expect(len(connection.getresponse().read()) == OBJECT_SIZE, "a wrong body")


def check_exposition(proxy: Tenure) -> set[str]:
    """The names of the metrics, once promtool and the manual agree with them."""
    with get(proxy.admin, "/metrics") as response:
        text = response.read()
    subprocess.run([program("promtool"), "check", "metrics"], input=text, check=True, timeout=PATIENCE)
    exported = set(re.findall(r"^# TYPE (\w+)", text.decode(), re.MULTILINE))
    manual = (ROOT / "docs/metrics.md").read_text()
    first_cells = " ".join(re.findall(r"^\|([^|]*)", manual, re.MULTILINE))
    documented = set(re.findall(r"`(tenure_\w+)", first_cells))
    alerts = set(re.findall(r"alert: (\w+)", (DASHBOARDS / "rules.yml").read_text()))
    unmatched = alerts ^ set(re.findall(r"`(Tenure\w+)", first_cells))
    expect(not unmatched, f"alerts that only the rules or only the manual has: {unmatched}")
    expect(exported == documented, f"only exported: {exported - documented}; only documented: {documented - exported}")
    return exported


def main() -> None:
    binary = arguments(__doc__).parse_args().binary
    run("promtool", "test", "rules", DASHBOARDS / "rules.test.yml")
    with scratch() as folder, Nginx(folder) as origin:
        check_health_panel(folder)
        write_random(origin.root / "object", OBJECT_SIZE)
        settings = {"access_log": {"path": "access.log"}}
        with Tenure(binary, folder, origin.url, disk=CACHE, memory=2 * MIB, settings=settings) as proxy:
            metrics = check_exposition(proxy)
            with scraping(folder, proxy.admin) as prometheus:
                panels, rules = dashboard_queries(), rule_queries(prometheus)
                expect(panels and rules, "no queries were found")
                empty, source = panels | rules, random.Random(1)

                def all_have_data() -> bool:
                    load(proxy, source)
                    for name in [name for name, query in empty.items() if prometheus.has_data(query)]:
                        del empty[name]
                    return not empty

                try:
                    wait_until("every query has data", all_have_data)
                finally:
                    for name, query in empty.items():
                        print(f"no data for {name}: {query}")
                failing = [rule["name"] for rule in prometheus.rules() if rule["health"] != "ok"]
                expect(not failing, f"rules that fail to evaluate: {failing}")
                firing = [rule["name"] for rule in prometheus.rules() if rule.get("state") == "firing"]
                expect(not firing, f"alerts that fire for a healthy proxy: {firing}")
            expect(check_exposition(proxy) == metrics, "some metrics did not exist from the start")
    print(f"{len(metrics)} metrics; {len(panels)} dashboard queries and {len(rules)} rules have data")


if __name__ == "__main__":
    main()
