"""boto3, pyarrow and rclone, with default settings, use a bucket through config/verified-bucket.yaml.

Each reads, lists, uploads in parts, overwrites and deletes. Second reads hit, each write is seen at
once, and a wrong secret gets nothing.
"""

import contextlib
import hashlib
import io
import os
import random
import subprocess
import urllib.request
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Protocol

import boto3
import botocore.auth
import botocore.awsrequest
import botocore.config
import botocore.credentials
import botocore.exceptions
import pyarrow.fs

from examples import example, running
from rig import ENVIRONMENT, MIB, PATIENCE, arguments, expect, program, scratch, wait_until

BUCKET, KEY_ID, SECRET = "photos", "client", "the/client's+secret"
# Over the sizes at which boto3 and pyarrow upload in parts.
LARGE = 11 * MIB
FAILURES = (botocore.exceptions.ClientError, OSError)


class Client(Protocol):
    def read(self, key: str) -> bytes: ...
    def write(self, key: str, body: bytes) -> None: ...
    def copy(self, source: str, key: str) -> None: ...
    def delete(self, key: str) -> None: ...
    def names(self, folder: str) -> list[str]: ...


class Boto3:
    def __init__(self, url: str, secret: str, _: Path) -> None:
        self.s3 = boto3.client("s3", endpoint_url=url, aws_access_key_id=KEY_ID, aws_secret_access_key=secret)

    def read(self, key: str) -> bytes:
        self.s3.download_fileobj(BUCKET, key, body := io.BytesIO())
        return body.getvalue()

    def write(self, key: str, body: bytes) -> None:
        self.s3.upload_fileobj(io.BytesIO(body), BUCKET, key)

    def copy(self, source: str, key: str) -> None:
        self.s3.copy_object(Bucket=BUCKET, Key=key, CopySource={"Bucket": BUCKET, "Key": source})

    def delete(self, key: str) -> None:
        self.s3.delete_objects(Bucket=BUCKET, Delete={"Objects": [{"Key": key}]})

    def names(self, folder: str) -> list[str]:
        return [item["Key"] for item in self.s3.list_objects_v2(Bucket=BUCKET, Prefix=f"{folder}/").get("Contents", [])]


class Pyarrow:
    def __init__(self, url: str, secret: str, _: Path) -> None:
        self.s3 = pyarrow.fs.S3FileSystem(endpoint_override=url, access_key=KEY_ID, secret_key=secret)

    def read(self, key: str) -> bytes:
        with self.s3.open_input_file(f"{BUCKET}/{key}") as file:
            return bytes(file.read())

    def write(self, key: str, body: bytes) -> None:
        with self.s3.open_output_stream(f"{BUCKET}/{key}") as file:
            file.write(body)

    def copy(self, source: str, key: str) -> None:
        self.s3.copy_file(f"{BUCKET}/{source}", f"{BUCKET}/{key}")

    def delete(self, key: str) -> None:
        self.s3.delete_file(f"{BUCKET}/{key}")

    def names(self, folder: str) -> list[str]:
        found = self.s3.get_file_info(pyarrow.fs.FileSelector(f"{BUCKET}/{folder}"))
        return [item.path.removeprefix(f"{BUCKET}/") for item in found]


class Rclone:
    def __init__(self, url: str, secret: str, folder: Path) -> None:
        self.local, self.config = folder / "rclone.data", folder / "rclone.conf"
        keys = f"access_key_id = {KEY_ID}\nsecret_access_key = {secret}\n"
        self.config.write_text(f"[s3]\ntype = s3\nprovider = Other\nendpoint = {url}\n{keys}")

    def run(self, *words: str | Path, stdin: bytes = b"") -> bytes:
        command = [program("rclone"), "--config", self.config, *words]
        done = subprocess.run(command, env=ENVIRONMENT, input=stdin, capture_output=True, timeout=PATIENCE)
        if done.returncode:
            raise OSError(done.stderr.decode())
        return done.stdout

    def read(self, key: str) -> bytes:
        self.local.unlink(missing_ok=True)
        self.run("copyto", f"s3:{BUCKET}/{key}", self.local)
        return self.local.read_bytes()

    def write(self, key: str, body: bytes) -> None:
        # A stream of over 100 KiB is uploaded in parts.
        self.run("rcat", f"s3:{BUCKET}/{key}", stdin=body)

    def copy(self, source: str, key: str) -> None:
        self.run("copyto", f"s3:{BUCKET}/{source}", f"s3:{BUCKET}/{key}")

    def delete(self, key: str) -> None:
        self.run("deletefile", f"s3:{BUCKET}/{key}")

    def names(self, folder: str) -> list[str]:
        return [f"{folder}/{name}" for name in self.run("lsf", f"s3:{BUCKET}/{folder}").decode().splitlines()]


class Store:
    def __init__(self, log: Path) -> None:
        self.log = log
        wait_until("the S3 server starts", lambda: "\n" in log.read_text())
        self.url = f"http://{log.read_text().split()[0]}"

    @contextlib.contextmanager
    def requests(self) -> Iterator[list[str]]:
        """Those that it gets during the block, once the block has ended."""
        before, seen = len(self.log.read_text().splitlines()), list[str]()
        yield seen
        seen.extend(self.log.read_text().splitlines()[before:])


def fails(action: Callable[[], object]) -> bool:
    try:
        action()
    except FAILURES:
        return True
    return False


def exercise(client: Client, store: Store, folder: str) -> None:
    key, copied = f"{folder}/é a&b(1).bin", f"{folder}/copy"
    expect(fails(lambda: client.read(key)), "a missing object was read")
    for version, size in enumerate((1000, LARGE, 2000)):
        body = random.Random(version).randbytes(size)
        with store.requests() as seen:
            client.write(key, body)
        expect(size < LARGE or any("partNumber=2" in line for line in seen), f"not uploaded in parts: {seen}")
        expect(client.read(key) == body, f"write {version} was not seen")
        with store.requests() as seen:
            expect(client.read(key) == body, f"the second read of write {version} differs")
        expect(not [line for line in seen if ".bin" in line.partition("?")[0]], f"a second read missed: {seen}")

    client.write(copied, b"old")
    expect(client.read(copied) == b"old", "the copy's first body differs")
    client.copy(key, copied)
    expect(client.read(copied) == body, "the copy was not seen")
    expect(sorted(client.names(folder)) == [copied, key], f"listed {client.names(folder)}")
    client.delete(key)
    expect(fails(lambda: client.read(key)), "a deleted object was read")
    expect(client.names(folder) == [copied], f"listed {client.names(folder)} after the delete")


def exercise_with_a_wrong_secret(client: Client, store: Store, folder: str) -> None:
    key = f"{folder}/copy"
    with store.requests() as seen:
        expect(fails(lambda: client.read(key)), "a wrong secret read a cached object")
        expect(fails(lambda: client.names(folder)), "a wrong secret listed")
        expect(fails(lambda: client.write(key, b"x")), "a wrong secret wrote")
    expect(not seen, f"a wrong secret reached the store: {seen}")


def exercise_presigned_urls(url: str) -> None:
    config = botocore.config.Config(signature_version="s3v4")
    s3 = boto3.client("s3", endpoint_url=url, aws_access_key_id=KEY_ID, aws_secret_access_key=SECRET, config=config)
    put, get = (s3.generate_presigned_url(f"{verb}_object", {"Bucket": BUCKET, "Key": "k"}) for verb in ("put", "get"))
    for body in (b"first", b"second"):
        urllib.request.urlopen(urllib.request.Request(put, body, method="PUT"), timeout=PATIENCE).close()
        with urllib.request.urlopen(get, timeout=PATIENCE) as response:
            expect(response.read() == body, "a presigned write was not seen")
    expect(fails(lambda: urllib.request.urlopen(put, timeout=PATIENCE)), "a URL for PUT was good for GET")


def put_in_signed_chunks(url: str, signed: bytes, sent: bytes) -> None:
    """As the Java and MinIO SDKs upload over plain HTTP. None of the three clients here does."""
    headers = {
        "Content-Encoding": "aws-chunked",
        "X-Amz-Content-SHA256": "STREAMING-AWS4-HMAC-SHA256-PAYLOAD",
        "X-Amz-Decoded-Content-Length": str(len(sent)),
    }
    request = botocore.awsrequest.AWSRequest("PUT", url, headers)
    signer = botocore.auth.SigV4Auth(botocore.credentials.Credentials(KEY_ID, SECRET), "s3", "us-east-1")
    signer.add_auth(request)
    signature, body = request.headers["Authorization"][-64:], b""
    for covered, chunk in ((signed, sent), (b"", b"")):
        start = ["AWS4-HMAC-SHA256-PAYLOAD", request.context["timestamp"], signer.credential_scope(request), signature]
        hashes = [hashlib.sha256(data).hexdigest() for data in (b"", covered)]
        signature = signer.signature("\n".join(start + hashes), request)
        body += b"%x;chunk-signature=%s\r\n%s\r\n" % (len(chunk), signature.encode(), chunk)
    upload = urllib.request.Request(url, body, dict(request.headers), method="PUT")
    urllib.request.urlopen(upload, timeout=PATIENCE).close()


def exercise_signed_chunks(url: str, reader: Client) -> None:
    put_in_signed_chunks(f"{url}/{BUCKET}/chunks", b"good", b"good")
    expect(fails(lambda: put_in_signed_chunks(f"{url}/{BUCKET}/chunks", b"good", b"evil")), "a changed chunk passed")
    expect(reader.read("chunks") == b"good", "the object is not what was signed")


def main(binary: Path) -> None:
    # The clients in this process must find no settings, credentials or proxies of the machine's.
    os.environ.clear()
    ENVIRONMENT["AWS_EC2_METADATA_DISABLED"] = "true"
    os.environ.update(ENVIRONMENT)
    ENVIRONMENT.update(AWS_ACCESS_KEY_ID="proxy", AWS_SECRET_ACCESS_KEY="proxy-secret")
    server = binary.parent / "examples" / "s3_server"
    expect(server.exists(), f"{server} is missing: run `cargo build --examples`")
    with scratch() as folder:
        os.environ["HOME"] = ENVIRONMENT["HOME"] = str(folder)
        (folder / "store" / BUCKET).mkdir(parents=True)
        (folder / "clients.ini").write_text(f"[a]\naws_access_key_id = {KEY_ID}\naws_secret_access_key = {SECRET}\n")
        with running([server, folder / "store", "proxy", "proxy-secret"], folder / "store.log"):
            store = Store(folder / "store.log")
            variables = {"S3_URL": store.url, "AWS_REGION": "eu-west-1", "CLIENT_KEYS": "clients.ini"}
            with example(binary, folder, "verified-bucket.yaml", variables) as proxy:
                for kind in (Boto3, Pyarrow, Rclone):
                    name = kind.__name__.lower()
                    exercise(kind(proxy.url(""), SECRET, folder), store, name)
                    exercise_with_a_wrong_secret(kind(proxy.url(""), "wrong", folder), store, name)
                    print(f"{name} reads, lists, writes, copies and deletes, and only with the right secret")
                exercise_presigned_urls(proxy.url(""))
                exercise_signed_chunks(proxy.url(""), Boto3(proxy.url(""), SECRET, folder))
                print("presigned URLs read and write, and signed chunks are verified")


if __name__ == "__main__":
    main(arguments(__doc__).parse_args().binary)
