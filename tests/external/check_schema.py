"""A real validator accepts every shipped settings file under the JSON Schema, and refuses what `check` refuses."""

import json
import subprocess

import jsonschema
import yaml

import rig
from rig import expect

ROOT = rig.DEPLOY.parent
MINIMAL = "origins: {a: {url: 'http://127.0.0.1:1'}}\nroutes:\n  - origin: a\n"

# Each continues the minimal file. An indented line belongs to its route.
VALID = [
    "listen: ['localhost:80', {address: '[::]:81', proxy_protocol: yes}]",
    "workers: ${WORKERS}",
    "admin:\nlimits: {idle_timeout: 1h 30m, head_timeout: 5, connections: 100_000}",
    "storage: {devices: {path: a.dat, size: 10 MB}, memory: 16m}",
    "    host: a.test\n    request_headers: {set: {X-Version: 1.10}}",
]
INVALID = [
    "worker: 2",
    "workers: 0",
    "listen: 8080",
    "policy: lur",
    "storage: {memory: plenty}",
    "storage: {devices: [{size: 1GiB}]}",
    "partitions: {b: {share: 0.2}}",
    "    ttl: 1h",
    "    ttl: {default: soon}",
    "    prefix: avatars",
    "    read_only: maybe",
    "  - prefix: /b",
]


def main() -> None:
    binary = rig.arguments(__doc__).parse_args().binary
    schema = json.loads((ROOT / "config/tenure.schema.json").read_text())
    jsonschema.Draft7Validator.check_schema(schema)
    validator = jsonschema.Draft7Validator(schema)

    files = [*(ROOT / "config").glob("*.yaml"), rig.DEPLOY / "compose/tenure.yaml"]
    for text in [rig.config_map("tenure.yaml"), *(file.read_text() for file in files)]:
        validator.validate(yaml.safe_load(text))

    with rig.scratch() as folder:
        for more in VALID + INVALID:
            (folder / "t.yaml").write_text(MINIMAL + more)
            command = [str(binary), "check", "--config", str(folder / "t.yaml")]
            checked = subprocess.run(command, env={"HOME": str(folder), "WORKERS": "2"}, capture_output=True)
            verdicts = checked.returncode == 0, validator.is_valid(yaml.safe_load(MINIMAL + more))
            expect(verdicts == (more in VALID,) * 2, f"check and the schema say {verdicts} of {more!r}")
    print(f"{len(files) + 1} shipped files are valid; the schema and `check` agree on {len(VALID + INVALID)} others")


if __name__ == "__main__":
    main()
