# A private S3 store that SDKs read, list and write through the proxy, each with a key of its own.
#
#   export S3_URL=https://s3.eu-west-1.amazonaws.com    # or http://minio:9000
#   export AWS_REGION=eu-west-1 AWS_ACCESS_KEY_ID=... AWS_SECRET_ACCESS_KEY=...
#   export CLIENT_KEYS=/etc/tenure/clients.ini          # an AWS credentials file
#   tenure serve --config config/verified-bucket.yaml
#   aws --endpoint-url http://127.0.0.1:8080 s3 ls s3://photos
#
# Every key in CLIENT_KEYS acts with the proxy's credentials, so allow those only what clients need.

listen: 127.0.0.1:8080

storage:
  devices:
    - {path: ~/.cache/tenure/verified-bucket.dat, size: 10GiB}
  average_entry_size: 128KiB

origins:
  store:
    url: ${S3_URL}
    s3:
      region: ${AWS_REGION}

routes:
  - origin: store
    authorize:
      s3_keys: ${CLIENT_KEYS}
    # For clients that only read and list, use `listings: true` instead.
    sign_everything: true
    # A write through the proxy is seen at once. One that goes around it is seen after these times.
    ttl: {default: 1h, negative: 10s}
