"""Two ffmpeg players follow a live HLS stream through config/hls.yaml, and each segment is fetched once."""

import contextlib
from pathlib import Path

from examples import example, running
from rig import PATIENCE, Nginx, arguments, expect, program, run, scratch, wait_until

SEGMENTS = 4
FRAMES = ("-c", "copy", "-f", "framecrc")


def publish(live: Path, segments: list[Path], has_ended: bool) -> None:
    """Makes these segments the stream so far, as a packager does."""
    lines = ["#EXTM3U", "#EXT-X-TARGETDURATION:1"]
    for segment in segments:
        if not (live / segment.name).exists():
            (live / segment.name).hardlink_to(segment)
        lines += ["#EXTINF:1.0,", segment.name]
    (live / "next").write_text("\n".join(lines + ["#EXT-X-ENDLIST"] * has_ended) + "\n")
    (live / "next").replace(live / "show.m3u8")


def checksums(framecrc: bytes) -> list[bytes]:
    return [line.split(b",")[5] for line in framecrc.splitlines() if not line.startswith(b"#")]


def main(binary: Path) -> None:
    with scratch() as folder, Nginx(folder) as origin, contextlib.ExitStack() as stack:
        source = ("-f", "lavfi", "-i", f"testsrc2=size=160x120:duration={SEGMENTS}")
        run("ffmpeg", "-v", "error", *source, "-c:v", "mpeg2video", "-g", "5", "-hls_time", "1", folder / "show.m3u8")
        wanted = checksums(run("ffmpeg", "-v", "error", "-i", folder / "show.m3u8", *FRAMES, "-"))
        segments, live = sorted(folder.glob("show*.ts")), origin.root / "live"
        expect(len(segments) == SEGMENTS and len(wanted) == 25 * SEGMENTS, "the stream is not as long as planned")
        live.mkdir()
        publish(live, segments[:2], has_ended=False)

        proxy = stack.enter_context(example(binary, folder, "hls.yaml", {"PACKAGER_URL": origin.url}))
        players = {}
        for viewer in ("a", "b"):
            url = proxy.url(f"/live/show.m3u8?session={viewer}")
            play = ("-v", "error", "-live_start_index", "0", "-i", url)
            command = [program("ffmpeg"), *play, *FRAMES, f"{folder}/{viewer}"]
            players[viewer] = stack.enter_context(running(command, folder / f"{viewer}.log"))
        # The origin says that playlists last an hour, so the players get on only if the route overrides that.
        for count in range(2, SEGMENTS):
            newest = f"/live/{segments[count - 1].name}"
            wait_until(f"a player reaches {newest}", lambda: proxy.inspect(newest)["stored"])
            publish(live, segments[: count + 1], has_ended=count + 1 == SEGMENTS)

        for viewer, player in players.items():
            expect(player.wait(PATIENCE) == 0, (folder / f"{viewer}.log").read_text())
            expect(checksums((folder / viewer).read_bytes()) == wanted, f"the frames of viewer {viewer} differ")
        sizes = sorted(segment.stat().st_size for segment in segments)
        fetched = sorted(size for size in origin.responses() if size >= sizes[0])
        expect(fetched == sizes, f"the origin sent {fetched} for segments of {sizes}")
        print(f"two viewers got all {len(wanted)} frames, and the origin sent each segment once")


if __name__ == "__main__":
    main(arguments(__doc__).parse_args().binary)
