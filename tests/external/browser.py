"""Headless Chromium, driven through the DevTools protocol on a pipe."""

import base64
import json
import os
import subprocess
from pathlib import Path
from typing import Any

from rig import ENVIRONMENT, expect, program, wait_until

FLAGS = [
    "--headless",
    "--remote-debugging-pipe",
    "--hide-scrollbars",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


class Browser:
    """One tab. `faults` collects uncaught exceptions and breaches of a page's security policy."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.faults: list[str] = []
        self.session: dict[str, str] = {}
        self.unread = b""

    def __enter__(self) -> "Browser":
        flags = [*FLAGS, f"--user-data-dir={self.folder / 'chromium'}"]
        if os.geteuid() == 0:
            flags.append("--no-sandbox")
        # The protocol is on descriptors 3 and 4.
        redirect = 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1'
        self.process = subprocess.Popen(
            ["sh", "-c", redirect, "sh", program("chromium"), *flags],
            env={**ENVIRONMENT, "HOME": str(self.folder)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
        )
        tab = self.call("Target.createTarget", url="about:blank")
        self.session = self.call("Target.attachToTarget", flatten=True, **tab)
        self.call("Runtime.enable")
        self.call("Log.enable")
        self.resize(1200)
        return self

    def resize(self, width: int) -> None:
        self.call("Emulation.setDeviceMetricsOverride", width=width, height=600, deviceScaleFactor=1, mobile=False)

    def __exit__(self, *_: object) -> None:
        # Chromium ends when its pipe closes.
        self.process.communicate()

    def call(self, method: str, **parameters: object) -> Any:
        assert self.process.stdin
        command = {"id": 1, "method": method, "params": parameters, **self.session}
        self.process.stdin.write(json.dumps(command).encode() + b"\0")
        while "id" not in (message := self._receive()):
            entry = message["params"].get("entry", {})
            if message["method"] == "Runtime.exceptionThrown" or entry.get("source") == "security":
                self.faults.append(json.dumps(message["params"]))
        expect("result" in message, f"{method}: {message}")
        return message["result"]

    def _receive(self) -> Any:
        assert self.process.stdout
        while b"\0" not in self.unread:
            piece = self.process.stdout.read(1 << 16)
            expect(piece, "Chromium exited")
            self.unread += piece
        message, self.unread = self.unread.split(b"\0", 1)
        return json.loads(message)

    def open(self, url: str) -> None:
        self.call("Page.navigate", url=url)
        self.wait(f"location.href == {json.dumps(url)} && document.readyState == 'complete'")

    def evaluate(self, script: str) -> Any:
        outcome = self.call("Runtime.evaluate", expression=script, awaitPromise=True, returnByValue=True)
        expect("exceptionDetails" not in outcome, f"{script}: {outcome}")
        return outcome["result"].get("value")

    def wait(self, condition: str) -> None:
        wait_until(condition, lambda: self.evaluate(condition))

    def wait_for_text(self, selector: str, text: str) -> None:
        self.wait(f"document.querySelector({json.dumps(selector)})?.textContent.includes({json.dumps(text)})")

    def fill(self, selector: str, value: str) -> None:
        self.evaluate(f"document.querySelector({json.dumps(selector)}).value = {json.dumps(value)}")

    def click(self, selector: str) -> None:
        self.evaluate(f"document.querySelector({json.dumps(selector)}).click()")

    def screenshot(self, path: Path) -> None:
        path.write_bytes(base64.b64decode(self.call("Page.captureScreenshot", captureBeyondViewport=True)["data"]))
