"""The status page and the demo's gallery, in headless Chromium."""

import contextlib
import http.server
import re
import subprocess
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import rig
from browser import Browser
from rig import Tenure, expect

MARKUP = "<img id=planted src=x>"

# Seconds of the demo's traffic in a screenshot: enough to fill its cache.
FILL_SECONDS = 115


class Page(http.server.BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        self.send_response(200)
        for header in ("Content-Type", "text/html"), ("Cache-Control", "max-age=3600"), ("X-Note", MARKUP):
            self.send_header(*header)
        self.end_headers()
        self.wfile.write(b"<p>Another site")

    def log_message(self, *_: object) -> None:
        """Keeps the check's output to its findings."""


@contextlib.contextmanager
def site() -> Iterator[str]:
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Page) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def is_hit(proxy: Tenure) -> bool:
    with rig.get(proxy.address, "/o") as response:
        response.read()
        return response.headers["Cache-Status"].startswith("tenure; hit")


def it_fits_a_phone(browser: Browser) -> None:
    browser.resize(375)
    browser.wait("document.documentElement.scrollWidth == 375")
    clipped = "[...document.querySelectorAll('td, section')].filter((box) => box.scrollWidth > box.clientWidth)"
    browser.wait(f"{clipped}.length == 0")
    fields = "[...document.querySelectorAll('form input:not([type=checkbox]), td:first-child')]"
    widths = browser.evaluate(f"{fields}.map((field) => field.offsetWidth)")
    expect(len(widths) == 3 and min(widths) > 280, f"fields and paths too narrow at 375 px: {widths}")
    browser.resize(1200)


def the_demo_fills_every_panel(binary: Path, folder: Path, browser: Browser, screenshot: Path | None) -> None:
    output = folder / "demo.log"
    with output.open("w") as log:
        environment = {**rig.ENVIRONMENT, "TMPDIR": str(folder)}
        demo = subprocess.Popen([binary, "demo"], env=environment, stdout=log, stderr=log)
    try:
        rig.wait_until("the demo starts", lambda: "Ctrl-C" in output.read_text() or demo.poll() is not None)
        status, gallery = re.findall(r"(?:Status page|Gallery) +(\S+)", output.read_text())
        browser.open(gallery)
        browser.wait("[...document.images].filter((image) => image.naturalWidth == 320).length == 16")
        browser.open(status)
        for selector, text in [
            ("#state", "live"),
            ("#sources", "% RAM"),
            ("#generations", "young"),
            ("#devices", "up"),
            ("#what-if-chart", "2×"),
        ]:
            browser.wait_for_text(selector, text)
        browser.wait("parseFloat(document.querySelector('#hit-ratio').textContent) > 0")
        browser.wait("[...document.querySelectorAll('path')].every((line) => line.getTotalLength() > 0)")
        expect(not browser.evaluate("/NaN|undefined/.test(document.body.innerText)"), "a figure is missing")
        if screenshot:
            time.sleep(FILL_SECONDS)
            browser.screenshot(screenshot)
        it_fits_a_phone(browser)
    finally:
        demo.terminate()
        demo.wait()
    browser.wait_for_text("#state", "no answer")


def the_forms_take_a_token_and_show_text_as_text(binary: Path, folder: Path, browser: Browser, origin: str) -> None:
    with Tenure(binary, folder, origin, settings={"admin": {"listen": "127.0.0.1:0", "token": "sesame"}}) as proxy:
        rig.wait_until("the object is stored", lambda: is_hit(proxy))
        browser.open(f"http://{proxy.admin}/")
        browser.fill("#inspect input", proxy.url("/o"))
        browser.click("#inspect button")
        browser.wait("!document.querySelector('#unlock').hidden")
        browser.fill("#token", "sesame")
        browser.click("#inspect button")
        browser.wait_for_text("#inspection", MARKUP)
        expect(not browser.evaluate("!!document.querySelector('#planted')"), "a header became markup")

        browser.fill("#purge [name=value]", proxy.url("/o"))
        browser.click("#purge button")
        browser.wait_for_text("#purged", "Purged")
        expect(not is_hit(proxy), "the form did not purge")


def another_site_cannot_purge(binary: Path, folder: Path, browser: Browser, origin: str) -> None:
    with Tenure(binary, folder, origin) as proxy:
        rig.wait_until("the object is stored", lambda: is_hit(proxy))
        purge = f"""Promise.allSettled(["cors", "no-cors"].map((mode) => fetch("http://{proxy.admin}/purge",
            {{mode, method: "POST", headers: {{"Content-Type": "application/json"}}, body: '{{"all": true}}'}})))"""
        browser.open(f"{origin}/")
        browser.evaluate(purge)
        expect(is_hit(proxy), "another site purged the cache")
        browser.open(f"http://{proxy.admin}/")
        browser.evaluate(purge)
        expect(not is_hit(proxy), "the same script did not purge from our own page")


def main() -> None:
    parser = rig.arguments(__doc__)
    parser.add_argument("--screenshot", type=Path, help="save the demo's status page here, as a PNG")
    arguments = parser.parse_args()
    with rig.scratch() as folder, site() as origin, Browser(folder) as browser:
        the_demo_fills_every_panel(arguments.binary, folder, browser, arguments.screenshot)
        the_forms_take_a_token_and_show_text_as_text(arguments.binary, folder, browser, origin)
        expect(not browser.faults, f"the pages had faults: {browser.faults}")
        another_site_cannot_purge(arguments.binary, folder, browser, origin)
    print("the panels fill, the forms work with a token, and another site cannot purge")


if __name__ == "__main__":
    main()
