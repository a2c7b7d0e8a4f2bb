"""The proxy's CPU time for a 64 KiB hit: unsigned, with a signed header, and with a presigned URL.

Give it a release binary on a quiet machine. It needs botocore and h2load.
"""

import statistics

import botocore.auth
import botocore.awsrequest
import botocore.credentials

from rig import Nginx, Tenure, arguments, expect, run, scratch, write_random

SIZE = 64 << 10
ROUNDS = 7


def cost_of_a_hit(proxy: Tenure, request: botocore.awsrequest.AWSRequest, count: int, connections: int) -> float:
    headers = [f"--header={name}: {value}" for name, value in request.headers.items()]
    before = proxy.cpu_seconds()
    report = run("h2load", "--h1", f"--requests={count}", f"--clients={connections}", *headers, request.url).decode()
    expect(f"{count} 2xx" in report, f"not every request for {request.url} succeeded: {report}")
    return (proxy.cpu_seconds() - before) / count


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--requests", type=int, default=10_000, help="of each kind in each round")
    parser.add_argument("--connections", type=int, default=64)
    options = parser.parse_args()
    routes = [
        {"prefix": "/open/", "strip_prefix": True, "origin": "main"},
        {"origin": "main", "authorize": {"s3_keys": "clients.ini"}},
    ]
    with scratch() as folder, Nginx(folder) as origin:
        write_random(origin.root / "object", SIZE)
        (folder / "clients.ini").write_text("[a]\naws_access_key_id = id\naws_secret_access_key = secret\n")
        with Tenure(options.binary, folder, origin.url, settings={"routes": routes, "workers": 1}) as proxy:
            paths = {"unsigned": "/open/object", "signed header": "/object", "presigned URL": "/object"}
            requests = {kind: botocore.awsrequest.AWSRequest("GET", proxy.url(path)) for kind, path in paths.items()}
            keys = botocore.credentials.Credentials("id", "secret")
            botocore.auth.S3SigV4Auth(keys, "s3", "eu-west-1").add_auth(requests["signed header"])
            botocore.auth.S3SigV4QueryAuth(keys, "s3", "eu-west-1").add_auth(requests["presigned URL"])

            cost_of_a_hit(proxy, requests["unsigned"], 100, 1)
            rounds = [
                {
                    kind: cost_of_a_hit(proxy, request, options.requests, options.connections)
                    for kind, request in requests.items()
                }
                for _ in range(ROUNDS)
            ]
        expect(origin.responses() == [SIZE], "not every request was a hit")
    medians = {kind: statistics.median(costs[kind] for costs in rounds) for kind in paths}
    for kind, cost in medians.items():
        print(f"{kind}: {cost * 1e6:.1f} µs, {cost / medians['unsigned']:.2f} times an unsigned hit")


if __name__ == "__main__":
    main()
