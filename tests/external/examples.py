"""Runs the example files of config/, and the other servers that their checks need."""

import contextlib
import json
import re
import socket
import subprocess
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from rig import ENVIRONMENT, Tenure, expect, wait_until

ROOT = Path(__file__).resolve().parents[2]


def example(binary: Path, folder: Path, name: str, variables: Mapping[str, str]) -> Tenure:
    """The proxy with an example's origins and routes, and the rig's listeners and storage."""
    proxy = Tenure(binary, folder, origin="")
    own = json.loads(proxy.config.read_text())
    del own["origins"], own["routes"]
    text = (ROOT / "config" / name).read_text()
    text = re.sub(r"\$\{(\w+)\}", lambda found: variables[found[1]], text[text.index("\norigins:") :])
    proxy.config.write_text("".join(f"{key}: {json.dumps(value)}\n" for key, value in own.items()) + text)
    return proxy


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


@contextlib.contextmanager
def running(command: Sequence[str | Path], log: Path) -> Iterator[subprocess.Popen[bytes]]:
    """A program whose output goes to `log`, killed at the end."""
    with log.open("wb") as output:
        process = subprocess.Popen(command, env=ENVIRONMENT, stdin=subprocess.DEVNULL, stdout=output, stderr=output)
    try:
        yield process
    except Exception:
        print(f"{command[0]} (status {process.poll()}) said: {log.read_text()[-2000:]}", file=sys.stderr)
        raise
    finally:
        process.kill()
        process.wait()


@contextlib.contextmanager
def serving(command: Sequence[str | Path], log: Path, port: int) -> Iterator[None]:
    """Like `running`, once the program listens on `port`."""
    with running(command, log) as process:

        def listens() -> bool:
            expect(process.poll() is None, f"{command[0]} exited: {log.read_text()}")
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", port)) == 0

        wait_until(f"{command[0]} listens", listens)
        yield
