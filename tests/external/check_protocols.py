"""curl and h2load over HTTP/1.1 and HTTP/2, in clear text and with TLS, and through an upgrade."""

import subprocess
from pathlib import Path

import rig
from rig import MIB, Nginx, Tenure, expect, run

LOAD = ("--requests=1000", "--clients=4", "--max-concurrent-streams=8")


def issue_certificate(folder: Path) -> None:
    run("openssl", "genpkey", "-quiet", "-algorithm", "RSA", "-out", folder / "key.pem")
    subject = ("-subj", "/CN=tenure", "-addext", "subjectAltName=IP:127.0.0.1")
    run("openssl", "req", "-x509", "-key", folder / "key.pem", "-out", folder / "certificate.pem", *subject)


def curl_gets_the_bytes(plain: str, secure: str, origin: Nginx, folder: Path) -> None:
    wanted = rig.write_random(origin.root / "large", 3 * MIB + 17)
    curl = ("--disable", "--silent", "--show-error", "--fail", "--cacert", folder / "certificate.pem")
    for number, (base, options, version) in enumerate([
        (plain, "--http1.0", "1"),
        (plain, "--http2-prior-knowledge", "2"),
        (secure, "--http1.1", "1.1"),
        (secure, "--http2", "2"),
        (secure, "--http2 --tls-max 1.2", "2"),
    ]):
        for state in "cold", "warm":
            output = ("--output", folder / "copy", "--write-out", "%{http_version}")
            spoken = run("curl", *curl, *output, *options.split(), f"{base}/large?{number}").decode()
            expect(spoken == version, f"curl {options} spoke HTTP/{spoken}")
            expect(rig.digest(folder / "copy") == wanted, f"curl {options} got a wrong {state} copy")


def h2load_fails_no_request(plain: str, secure: str, origin: Nginx) -> None:
    rig.write_random(origin.root / "small", 4096)
    for base, options, protocol in (plain, (), "h2c"), (secure, (), "h2"), (secure, ("--h1",), "http/1.1"):
        report = run("h2load", *LOAD, *options, f"{base}/small").decode()
        for phrase in f"Application protocol: {protocol}\n", "1000 succeeded", "1000 2xx", "(4096000) data":
            expect(phrase in report, f"no {phrase!r} in {report}")


def an_http2_download_outlives_an_upgrade(proxy: Tenure, secure: str, origin: Nginx, folder: Path) -> None:
    wanted, copy = rig.write_random(origin.root / "film", 24 * MIB), folder / "film"
    options = ["--disable", "--silent", "--show-error", "--http2", "--limit-rate", "8M", "--output", str(copy)]
    command = [rig.program("curl"), *options, "--cacert", str(folder / "certificate.pem"), f"{secure}/film"]
    with subprocess.Popen(command, env=rig.ENVIRONMENT) as curl:
        rig.wait_until("the download begins", lambda: copy.exists() or curl.poll() is not None)
        old = proxy.process
        with proxy.log.open("a") as log:
            upgrade = [str(proxy.binary), "serve", "--config", str(proxy.config), "--take-over"]
            proxy.process = subprocess.Popen(upgrade, env=rig.ENVIRONMENT, stderr=log)
        try:
            expect(old.wait(rig.PATIENCE) == 0, "the old process did not exit cleanly")
        finally:
            old.kill()
    expect(curl.returncode == 0 and rig.digest(copy) == wanted, "the download did not survive")


def a_stalled_client_does_not_hold_up_a_stop(proxy: Tenure) -> None:
    with rig.get(proxy.address, "/film"):
        proxy.process.terminate()
        # What container runtimes allow before they kill.
        expect(proxy.process.wait(10) == 0, "tenure did not exit cleanly")
    expect("cutting" in proxy.log.read_text(), "the download was not stalled")


def main() -> None:
    binary = rig.arguments(__doc__).parse_args().binary
    tls = {"address": "127.0.0.1:0", "tls": {"certificate": "certificate.pem", "key": "key.pem"}}
    with rig.scratch() as folder, Nginx(folder) as origin:
        issue_certificate(folder)
        with Tenure(binary, folder, origin.url, settings={"listen": ["127.0.0.1:0", tls]}) as proxy:
            plain, secure = f"http://{proxy.addresses[0]}", f"https://{proxy.addresses[1]}"
            curl_gets_the_bytes(plain, secure, origin, folder)
            an_http2_download_outlives_an_upgrade(proxy, secure, origin, folder)
            h2load_fails_no_request(plain, secure, origin)
            a_stalled_client_does_not_hold_up_a_stop(proxy)
    print("curl and h2load work over every protocol, before and after an upgrade; a stop is bounded")


if __name__ == "__main__":
    main()
