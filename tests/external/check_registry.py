"""skopeo pulls twice through config/registry.yaml, with a login and with blobs behind redirects.

The second pull moves no layer bytes from the blob store, and a wrong login gets no stored layer.
"""

import base64
import contextlib
import gzip
import hashlib
import http.client
import json
import random
from pathlib import Path

from examples import example, free_port, serving
from rig import ENVIRONMENT, MIB, PATIENCE, Nginx, arguments, expect, program, run, scratch

LOGIN = "reader:secret"
HTPASSWD = "reader:$2y$04$aaOFurfiLwXgOMGagN0UQe.5F9K6QnNxjy5FS2utbX7cRmXK0Wayy\n"
IMAGE = "team/app:1"


def write_image(folder: Path) -> dict[str, bytes]:
    """Writes an image in skopeo's `dir:` format, and returns its layers by their digests."""
    folder.mkdir()

    def blob(kind: str, body: bytes) -> dict[str, object]:
        digest = hashlib.sha256(body).hexdigest()
        (folder / digest).write_bytes(body)
        return {"mediaType": f"application/vnd.oci.image.{kind}", "digest": f"sha256:{digest}", "size": len(body)}

    contents = [random.Random(size).randbytes(size) for size in (10_000, 5 * MIB)]
    layers = [gzip.compress(content, compresslevel=0) for content in contents]
    files = {"type": "layers", "diff_ids": [f"sha256:{hashlib.sha256(content).hexdigest()}" for content in contents]}
    config = json.dumps({"architecture": "amd64", "os": "linux", "rootfs": files}).encode()
    manifest = {
        "schemaVersion": 2,
        "mediaType": "application/vnd.oci.image.manifest.v1+json",
        "config": blob("config.v1+json", config),
        "layers": [blob("layer.v1.tar+gzip", layer) for layer in layers],
    }
    (folder / "manifest.json").write_text(json.dumps(manifest))
    (folder / "version").write_text("Directory Transport Version: 1.1\n")
    return {hashlib.sha256(layer).hexdigest(): layer for layer in layers}


def registry(folder: Path, port: int, store: Nginx) -> contextlib.AbstractContextManager[None]:
    """A registry that keeps its blobs in the store's folder, and redirects to the store for them."""
    (folder / "htpasswd").write_text(HTPASSWD)
    settings = {
        "version": "0.1",
        "http": {"addr": f"127.0.0.1:{port}"},
        "auth": {"htpasswd": {"realm": "test", "path": str(folder / "htpasswd")}},
        "storage": {"filesystem": {"rootdirectory": str(store.root)}},
        "middleware": {"storage": [{"name": "redirect", "options": {"baseurl": store.url}}]},
    }
    (folder / "registry.yml").write_text(json.dumps(settings))
    return serving([program("docker-registry"), "serve", folder / "registry.yml"], folder / "registry.log", port)


def skopeo_copy(folder: Path, *words: str) -> None:
    # Its record of known blobs goes in this check's folder.
    ENVIRONMENT.update(HOME=str(folder), XDG_RUNTIME_DIR=str(folder), _CONTAINERS_ROOTLESS_UID="1")
    run("skopeo", "--insecure-policy", "copy", "--quiet", "--src-tls-verify=false", "--dest-tls-verify=false", *words)


def status_of(address: str, target: str, login: str | None) -> int:
    headers = {"Authorization": f"Basic {base64.b64encode(login.encode()).decode()}"} if login else {}
    with contextlib.closing(http.client.HTTPConnection(address, timeout=PATIENCE)) as connection:
        connection.request("GET", target, headers=headers)
        return connection.getresponse().status


def main(binary: Path) -> None:
    port = free_port()
    variables = {"REGISTRY_URL": f"http://127.0.0.1:{port}", "BLOB_HOST": "127.0.0.1"}
    with scratch() as folder, Nginx(folder) as store, registry(folder, port, store):
        layers = write_image(folder / "image")
        skopeo_copy(folder, "--dest-creds", LOGIN, f"dir:{folder}/image", f"docker://127.0.0.1:{port}/{IMAGE}")
        with example(binary, folder, "registry.yaml", variables) as proxy:
            moved = []
            for pull in ("first", "second"):
                before = sum(store.responses())
                skopeo_copy(folder, "--src-creds", LOGIN, f"docker://{proxy.address}/{IMAGE}", f"dir:{folder}/{pull}")
                for digest, layer in layers.items():
                    expect((folder / pull / digest).read_bytes() == layer, f"a layer of the {pull} pull differs")
                moved.append(sum(store.responses()) - before)
            print(f"the store sent {moved[0]} bytes for the first pull and {moved[1]} for the second")
            expect(moved[0] >= sum(map(len, layers.values())) and moved[1] == 0, "the second pull should move none")

            for digest in layers:
                target = f"/v2/team/app/blobs/sha256:{digest}"
                statuses = [status_of(proxy.address, target, login) for login in (LOGIN, "reader:wrong", None)]
                expect(statuses == [200, 401, 401], f"the right login, a wrong one and none got {statuses}")
            print("a stored layer needs the login")


if __name__ == "__main__":
    main(arguments(__doc__).parse_args().binary)
