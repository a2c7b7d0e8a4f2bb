"""The media, HLS and tile examples answer as nginx does with the equivalent configuration.

Both proxies get the same requests. Their statuses, headers and bodies are compared, and so is what
the origin is asked. Every difference must be one that docs/nginx.md lists.
"""

import contextlib
import dataclasses
import getpass
import hashlib
import http.client
import http.server
import threading
import urllib.parse
from collections.abc import Iterator, Mapping
from pathlib import Path

from examples import ROOT, example, free_port, serving
from rig import PATIENCE, arguments, expect, program, scratch

HOST = "a.tiles.example.com"
KEY = {"X-Purge-Key": "swordfish"}
# What each proxy says about itself and its connection, and the row of docs/nginx.md that lists it.
OWN_HEADERS = {"accept-ranges", "age", "cache-status", "connection", "date", "server", "via"}
OWN_HEADERS_ROW = "Headers of the proxy's own"
OWN_PAGES_ROW = "The proxy answers by itself"

GUARD = "if ($request_method !~ ^(GET|HEAD|PURGE)$) { return 405; }"
# nginx itself cannot purge. It accepts the request, and this check then deletes the entry's file.
PURGE = "if ($request_method = PURGE) { return 200; }"
CORS = "add_header Access-Control-Allow-Origin * always;"
# The server block that does what each example does.
NGINX = {
    "media.yaml": f"""
        {GUARD}
        set $purge $request_method:$http_x_purge_key;
        if ($purge ~ ^PURGE:(?!swordfish$)) {{ return 403; }}
        {PURGE}
        {CORS}
        add_header Cache-Control "public, max-age=31536000, immutable";
        add_header Content-Security-Policy "default-src 'none'; form-action 'none'" always;
        add_header X-Content-Type-Options nosniff always;
        location / {{
            set $args "";
            proxy_pass ORIGIN;
            proxy_cache_key $uri;
            proxy_cache_valid 200 48h;
            proxy_set_header Authorization "";
            proxy_set_header Cookie "";
            proxy_ignore_headers Set-Cookie;
            proxy_hide_header Set-Cookie;
            proxy_hide_header x-amz-request-id;
        }}""",
    "hls.yaml": f"""
        {GUARD}
        {PURGE}
        proxy_cache_key $uri;
        proxy_ignore_headers Cache-Control Expires;
        {CORS}
        location ~ \\.(m3u8|mpd)$ {{
            proxy_pass ORIGIN;
            proxy_cache_valid 200 1s;
            add_header Cache-Control max-age=1; {CORS}
        }}
        location / {{
            proxy_pass ORIGIN;
            proxy_cache_valid 200 1h;
            add_header Cache-Control max-age=3600; {CORS}
        }}""",
    "tiles.yaml": f"""
        {GUARD}
        {PURGE}
        {CORS}
        add_header Cache-Control max-age=86400;
        location /tiles/ {{
            proxy_pass ORIGIN/;
            proxy_cache_key $uri$is_args$args;
            proxy_cache_valid 200 7d;
            proxy_cache_valid 301 302 1h;
            proxy_cache_valid 404 1m;
        }}""",
}


@dataclasses.dataclass(frozen=True)
class Step:
    target: str
    method: str = "GET"
    headers: Mapping[str, str] = dataclasses.field(default_factory=dict)
    # What may differ, and the row of docs/nginx.md that says so.
    listed: tuple[str, str] | None = None


def common_steps(folder: str, ending: str) -> list[Step]:
    def at(name: str) -> str:
        return f"{folder}{name}{ending}"

    return [
        *[Step(at(name)) for name in ("a", "missing", "busy", "cut", "moved", "elsewhere") for _ in range(2)],
        Step(at("a"), "HEAD"),
        Step(at("a"), headers={"Range": "bytes=2-5"}),
        Step(at("a"), headers={"If-None-Match": '"1"'}),
        Step(at("a"), headers={"Cache-Control": "no-cache"}),
        Step(at("a"), "DELETE"),
        Step(at("a"), "PURGE", KEY),
        Step(at("a")),
        Step(at("a")),
        Step(at("never"), "PURGE", KEY),
    ]


STEPS = {
    "media.yaml": [
        *common_steps("/media/", ".png"),
        Step("/media/a.png?new"),
        Step("/media/a.png", "PURGE", {"X-Purge-Key": "guess"}),
        Step("/media/a.png"),
        Step("/media/cookie.png?a", headers={"Authorization": "Bearer a", "Cookie": "a=b"}),
        Step("/media/cookie.png"),
    ],
    "hls.yaml": [
        *common_steps("/live/", ".ts"),
        Step("/live/b.ts?session=1"),
        Step("/live/b.ts?session=2"),
        Step("/live/show.m3u8?session=1"),
        Step("/live/missing.m3u8"),
    ],
    "tiles.yaml": [
        *common_steps("/tiles/3/4/", ".png"),
        Step("/tiles/3/4/a.png", headers={"Host": "b.tiles.example.com"}),
        Step("/tiles/3/4/a.png?scale=2"),
        Step("/tiles/3/./4/b.png"),
        Step("/tiles/3/4/../4/missing.png", listed=("all", "The path has `..`")),
    ],
}


class Origin(http.server.BaseHTTPRequestHandler):
    """Answers by the name of the file that is asked for."""

    asked: list[str] = []

    def do_GET(self) -> None:
        self.asked.append(f"{self.path} {self.headers['Authorization']} {self.headers['Cookie']}")
        name = Path(urllib.parse.urlsplit(self.path).path).stem
        if name == "cut":
            return
        answers = {
            "missing": (404, {}),
            "busy": (503, {"Retry-After": "5"}),
            "moved": (301, {"Location": f"http://{self.headers['Host']}/new/place?a=b"}),
            "elsewhere": (302, {"Location": "https://other.example.com/a"}),
            "cookie": (200, {"Set-Cookie": "a=b", "x-amz-request-id": "1"}),
        }
        status, headers = answers.get(name, (200, {"ETag": '"1"', "Accept-Ranges": "bytes"}))
        body = f"the body of {name}".encode()
        self.send_response(status)
        for header, value in {**headers, "Content-Type": "image/png", "Content-Length": str(len(body))}.items():
            self.send_header(header, value)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_: object) -> None:
        pass


@contextlib.contextmanager
def nginx(folder: Path, server: str) -> Iterator[str]:
    port = free_port()
    temporary = " ".join(f"{kind}_temp_path temp;" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    (folder / "nginx.conf").write_text(f"""
        daemon off; master_process off; user {getpass.getuser()}; pid pid;
        events {{}}
        http {{
            {temporary}
            access_log off;
            port_in_redirect off;
            proxy_cache_path cache keys_zone=cache:1m;
            proxy_cache cache;
            server {{ listen 127.0.0.1:{port}; {server} }}
        }}""")
    with serving([program("nginx"), "-e", "stderr", "-p", folder, "-c", "nginx.conf"], folder / "nginx.log", port):
        yield f"127.0.0.1:{port}"


def observe(address: str, step: Step) -> dict[str, object]:
    Origin.asked.clear()
    with contextlib.closing(http.client.HTTPConnection(address, timeout=PATIENCE)) as connection:
        connection.request(step.method, step.target, headers={"Host": HOST, **step.headers})
        response = connection.getresponse()
        body = response.read()
    headers = {name.lower(): ", ".join(response.headers.get_all(name, [])) for name in response.headers}
    if "location" in headers:
        headers["location"] = urllib.parse.urljoin(f"http://{HOST}{step.target}", headers["location"])
    seen: dict[str, object] = {name: value for name, value in headers.items() if name not in OWN_HEADERS}
    seen |= {"body": body}
    if step.method == "PURGE" or response.status in (400, 405, 502):
        # The proxy's own page, of which only the route's headers are compared.
        seen = {name: seen[name] for name in seen if name.startswith(("access-", "content-security", "x-"))}
    # A repeated request after a cut connection is a retry, not another fetch.
    return seen | {"status": response.status, "the origin was asked": sorted(set(Origin.asked))}


def main(binary: Path) -> None:
    rows = [line for line in (ROOT / "docs" / "nginx.md").read_text().splitlines() if line.startswith("|")]
    cited = [step.listed[1] for steps in STEPS.values() for step in steps if step.listed]
    for row in (OWN_HEADERS_ROW, OWN_PAGES_ROW, *cited):
        expect(any(line.startswith(f"| {row} |") for line in rows), f"docs/nginx.md has no row `{row}`")

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Origin) as origin:
        threading.Thread(target=origin.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{origin.server_port}"
        variables = {"BUCKET_URL": url, "PACKAGER_URL": url, "TILES_URL": url, "PURGE_KEY": KEY["X-Purge-Key"]}
        unlisted = []
        for name, steps in STEPS.items():
            server = NGINX[name].replace("ORIGIN", url)
            with scratch() as folder, nginx(folder, server) as peer, example(binary, folder, name, variables) as proxy:
                for step in steps:
                    theirs, ours = observe(peer, step), observe(proxy.address, step)
                    if step.method == "PURGE" and theirs["status"] == 200:
                        (folder / "cache" / hashlib.md5(step.target.encode()).hexdigest()).unlink(missing_ok=True)
                    for part in sorted(theirs.keys() | ours.keys()):
                        is_listed = step.listed and step.listed[0] in (part, "all")
                        if theirs.get(part) != ours.get(part) and not is_listed:
                            both = f"nginx {theirs.get(part)!r}, tenure {ours.get(part)!r}"
                            unlisted.append(f"{name}: {step}: {part}: {both}")
            print(f"{name}: {len(steps)} requests compared")
        origin.shutdown()
    expect(not unlisted, "\n".join(["differences that docs/nginx.md does not list:", *unlisted]))


if __name__ == "__main__":
    main(arguments(__doc__).parse_args().binary)
