"""The files in deploy/, as far as they can be tried without systemd or a container runtime."""

import errno
import json
import re
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import rig
from rig import DEPLOY, Nginx, Tenure, expect

HERE = Path(__file__).resolve().parent

# systemd scores a unit from 0, locked down, to 100.
MOST_EXPOSURE = 20


def shipped_settings() -> list[str]:
    return [(DEPLOY / "compose" / "tenure.yaml").read_text(), rig.config_map("tenure.yaml")]


def localised(settings: str, folder: Path, origin: str) -> str:
    """Changes only the addresses, the cache's place and its size, so that every default is tried."""
    settings = re.sub(r"size: \d+GiB", "size: 64MiB", settings).replace("/var/cache/tenure", str(folder))
    settings = re.sub(r"0\.0\.0\.0:\d+", "127.0.0.1:0", settings).replace("${ADMIN_TOKEN}", "sesame")
    return re.sub(r"url: \S+", f"url: {origin}", settings)


def exercise(proxy: Tenure, body: bytes) -> None:
    """A miss, a hit from the disk and hot hits, with purges, restarts and a reload."""
    token = proxy.config.with_name("token")
    token.write_text("sesame")
    for expected in "fwd=uri-miss", "hit; detail=ssd":
        with rig.get(proxy.address, "/o") as response:
            expect(response.read() == body, "wrong bytes")
            expect(expected in response.headers["Cache-Status"], f"no {expected}: {response.headers}")
        rig.run(str(proxy.binary), "purge", "--tag", "none", "--admin", proxy.admin, "--token-file", token)
        proxy.restart()
    proxy.process.send_signal(signal.SIGHUP)
    rig.wait_until("it reloads", lambda: "reloaded" in proxy.log.read_text() or proxy.process.poll())
    rig.run(str(proxy.binary), "health", "--admin", proxy.admin)
    for _ in range(40):
        with rig.get(proxy.address, "/o") as response:
            expect(response.read() == body, "wrong bytes when hot")


def means_under(profile: object, settings: str, binary: Path, folder: Path, origin: Nginx) -> tuple[str, bool]:
    """Returns the I/O engine, and whether bodies were sent without a copy."""
    folder.mkdir()
    (folder / "seccomp.json").write_text(json.dumps(profile))
    confined = folder / "confined"
    command = [sys.executable, HERE / "confine.py", folder / "seccomp.json", binary]
    confined.write_text(f'#!/bin/sh\nexec {shlex.join(map(str, command))} "$@"\n')
    confined.chmod(0o755)
    proxy = Tenure(confined, folder, origin.url)
    proxy.config.write_text(localised(settings, folder, origin.url.replace("127.0.0.1", "localhost")))
    with proxy:
        indexes = re.findall(r"/dev/shm/tenure[^/]*", Path(f"/proc/{proxy.process.pid}/maps").read_text())
        expect(indexes, "the index is not in shared memory")
        try:
            exercise(proxy, (origin.root / "o").read_bytes())
        finally:
            shutil.rmtree(indexes[0])
        with rig.get(proxy.admin, "/metrics") as response:
            metrics = response.read().decode()
    engine = re.findall(r'^tenure_device_engine{.*engine="(\w+)".*} 1$', metrics, re.M)[0]
    return engine, bool(re.search(r"^tenure_zero_copy_bytes_total [1-9]", metrics, re.M))


def check_seccomp(binary: Path, folder: Path) -> None:
    profile = json.loads((DEPLOY / "seccomp.json").read_text())
    # A call that the profile lacks must not go unnoticed because tenure can do without it.
    clone3 = {"action": "SCMP_ACT_ERRNO", "errnoRet": errno.ENOSYS, "names": ["clone3"]}
    kill = {"defaultAction": "SCMP_ACT_KILL_PROCESS", "defaultErrnoRet": 0}
    strict = {**kill, "syscalls": [*profile["syscalls"], clone3]}
    # As Podman's default, and as Docker's but for vmsplice.
    risky = ("io_uring", "vmsplice")
    rules = [{**rule, "names": [n for n in rule["names"] if not n.startswith(risky)]} for rule in profile["syscalls"]]
    default = {**profile, "defaultErrnoRet": errno.EPERM, "syscalls": [*rules, clone3]}
    compose, kubernetes = shipped_settings()
    with Nginx(folder) as origin:
        rig.write_random(origin.root / "o", rig.MIB)
        allowed = means_under(strict, kubernetes, binary, folder / "allowed", origin)
        denied = means_under(default, compose, binary, folder / "denied", origin)
    expect((allowed, denied) == (("uring", True), ("threads", False)), f"{allowed} if allowed, {denied} if denied")


def check_unit(binary: Path, folder: Path) -> None:
    unit = folder / "tenure.service"
    unit.write_text((DEPLOY / "tenure.service").read_text().replace("/usr/local/bin/tenure", str(binary)))
    verdict = subprocess.run([rig.program("systemd-analyze"), "verify", unit], capture_output=True, text=True)
    expect(verdict.returncode == 0 and "tenure" not in verdict.stderr, verdict.stderr)
    rig.run("systemd-analyze", "security", "--offline=true", f"--threshold={MOST_EXPOSURE}", unit)


def check_compose_and_kubernetes(binary: Path, folder: Path) -> None:
    compose = DEPLOY / "compose"
    for mounted in re.findall(r"- (\.[^:\s]+):/", (compose / "compose.yaml").read_text()):
        expect((compose / mounted).is_file(), f"compose.yaml mounts {mounted}, which does not exist")
    rig.run("promtool", "check", "config", "--syntax-only", compose / "prometheus.yml")

    for settings in shipped_settings():
        # The real sizes may be more than this machine has free.
        settings = re.sub(r"size: \d+GiB", "size: 64MiB", settings).replace("/var/cache/tenure", str(folder))
        (folder / "tenure.yaml").write_text(settings)
        environment = {"ORIGIN": "http://127.0.0.1:1", "ADMIN_TOKEN": "sesame"}
        subprocess.check_output([binary, "check", "--config", folder / "tenure.yaml"], env=environment)


def main() -> None:
    binary = rig.arguments(__doc__).parse_args().binary
    for check in check_seccomp, check_unit, check_compose_and_kubernetes:
        with rig.scratch() as folder:
            check(binary, folder)
    print("it serves under the seccomp profile, with io_uring and without; the other files are well formed")


if __name__ == "__main__":
    main()
