"""Real clients get the right bytes: curl resuming, aria2c on 8 connections, ffmpeg seeking."""

from pathlib import Path

from rig import MIB, Nginx, Tenure, arguments, digest, expect, run, scratch, write_random


def curl_resumes_a_download(proxy: Tenure, origin: Nginx, folder: Path) -> None:
    wanted = write_random(origin.root / "archive", 20 * MIB + 17)
    curl = ("--disable", "--silent", "--show-error", "--fail", proxy.url("/archive"), "--output")
    for state in ("cold", "warm"):
        copy = folder / f"curl-{state}"
        run("curl", *curl, copy, "--range", "0-5000000")
        run("curl", *curl, copy, "--continue-at", "-")
        expect(digest(copy) == wanted, f"curl's {state} copy differs")


def aria2c_downloads_on_eight_connections(proxy: Tenure, origin: Nginx, folder: Path) -> None:
    wanted = write_random(origin.root / "image", 48 * MIB + 17)
    options = "--no-conf --no-netrc --quiet --enable-dht=false --max-tries=1 --min-split-size=1M"
    connections = ("--split=8", "--max-connection-per-server=8")
    for state in ("cold", "warm"):
        before, copy = proxy.metric("tenure_requests_total"), f"aria2c-{state}"
        run("aria2c", *options.split(), *connections, "--dir", folder, "--out", copy, proxy.url("/image"))
        expect(digest(folder / copy) == wanted, f"aria2c's {state} copy differs")
        expect(proxy.metric("tenure_requests_total") > before + 1, "aria2c did not split the download")


def ffmpeg_seeks_in_a_video(proxy: Tenure, origin: Nginx, _: Path) -> None:
    # Uncompressed, so that it is large at little cost. Its index is at the end.
    video = origin.root / "film.mov"
    source = ("-f", "lavfi", "-i", "testsrc2=size=320x240:duration=30")
    run("ffmpeg", "-v", "error", *source, "-c:v", "rawvideo", "-pix_fmt", "uyvy422", video)

    def frames(place: str | Path, second: str) -> list[bytes]:
        output = run("ffmpeg", "-v", "error", "-ss", second, "-i", place, "-frames:v", "5", "-f", "framemd5", "-")
        return [line for line in output.splitlines() if not line.startswith(b"#")]

    for second in ("20", "7", "20"):
        wanted = frames(video, second)
        expect(len(wanted) == 5, "the video is too short")
        expect(frames(proxy.url("/film.mov"), second) == wanted, f"the frames at {second} s differ")
    runs = proxy.inspect("/film.mov")["variants"][0]["stored_bytes"]
    stored = sum(last + 1 - first for first, last in runs)
    expect(stored < video.stat().st_size / 2, f"three seeks fetched {stored / MIB:.0f} MiB")


def main() -> None:
    binary = arguments(__doc__).parse_args().binary
    with scratch() as folder, Nginx(folder) as origin, Tenure(binary, folder, origin.url) as proxy:
        for check in (curl_resumes_a_download, aria2c_downloads_on_eight_connections, ffmpeg_seeks_in_a_video):
            check(proxy, origin, folder)
            print(check.__name__.replace("_", " "))


if __name__ == "__main__":
    main()
