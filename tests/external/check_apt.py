"""apt updates and downloads from a flat repository, whose URLs hold `/./`. A second machine gets hits."""

import hashlib
from pathlib import Path

from rig import MIB, Nginx, Tenure, arguments, digest, expect, run, scratch, write_random

PACKAGE = "sample_1.0~rc1+b1_all.deb"
CONTROL = "Package: sample\nVersion: 1.0~rc1+b1\nArchitecture: all\nMaintainer: none\nDescription: a sample\n"


def write_repository(folder: Path, repository: Path) -> None:
    repository.mkdir()
    (folder / "package" / "DEBIAN").mkdir(parents=True, mode=0o755)
    (folder / "package" / "DEBIAN" / "control").write_text(CONTROL)
    write_random(folder / "package" / "data", MIB)
    run("dpkg-deb", "-Znone", "--build", folder / "package", repository / PACKAGE)
    size, sha256 = (repository / PACKAGE).stat().st_size, digest(repository / PACKAGE)
    index = f"{CONTROL}Filename: ./{PACKAGE}\nSize: {size}\nSHA256: {sha256}\n".encode()
    (repository / "Packages").write_bytes(index)
    listed = f"{hashlib.sha256(index).hexdigest()} {len(index)} Packages"
    (repository / "Release").write_text(f"Date: Mon, 01 Jan 2024 00:00:00 UTC\nSHA256:\n {listed}\n")


def download(root: Path, url: str) -> str:
    """Runs apt with `root` for its whole file system, and returns the SHA-256 of the package."""
    for name in ("etc/apt/apt.conf.d", "etc/apt/preferences.d", "var/lib/apt/lists", "var/cache/apt"):
        (root / name).mkdir(parents=True)
    (root / "status").touch()
    (root / "etc/apt/sources.list").write_text(f"deb [trusted=yes] {url} ./\n")
    (root / "apt.conf").write_text(f'Dir "{root}/"; Dir::State::status "{root}/status"; APT::Sandbox::User "root";\n')
    for words in (["update", "--error-on=any"], ["download", "sample"]):
        run("env", f"--chdir={root}", f"APT_CONFIG={root}/apt.conf", "apt-get", "-qq", *words)
    return digest(root / PACKAGE)


def main(binary: Path) -> None:
    with scratch() as folder, Nginx(folder) as origin, Tenure(binary, folder, origin.url) as proxy:
        write_repository(folder, origin.root / "deb")
        package = origin.root / "deb" / PACKAGE
        for machine in ("first", "second"):
            expect(download(folder / machine, proxy.url("/deb")) == digest(package), "the package differs")
        expect(sum(origin.responses()) < 1.5 * MIB, f"the origin sent {origin.responses()}")
        print("two machines got the package, and the origin sent it once")


if __name__ == "__main__":
    main(arguments(__doc__).parse_args().binary)
