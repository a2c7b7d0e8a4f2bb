# A private S3 bucket, readable through the proxy and only by object name.
#
#   export BUCKET_URL=https://photos.s3.eu-west-1.amazonaws.com    # or http://minio:9000/photos
#   export AWS_REGION=eu-west-1 AWS_ACCESS_KEY_ID=... AWS_SECRET_ACCESS_KEY=...
#   tenure serve --config config/bucket.yaml
#
# Whoever can reach `listen` can read every object that the credentials can; verified-bucket.yaml
# checks clients. Allow s3:GetObject and s3:ListBucket, without which a missing key is a 403.

listen: 127.0.0.1:8080

storage:
  devices:
    - {path: ~/.cache/tenure/bucket.dat, size: 10GiB}
  # Large objects are stored in blocks of 256 KiB, so they need few index entries.
  average_entry_size: 128KiB

origins:
  bucket:
    url: ${BUCKET_URL}
    s3:
      region: ${AWS_REGION}
      # Without `credentials`, the AWS_* variables are used. A file is read again when it changes.
      # credentials: {file: ~/.aws/credentials, profile: default}

routes:
  - origin: bucket
    # Objects seldom carry Cache-Control. After an hour, one conditional request renews an object.
    ttl: {default: 1h, negative: 10s}
    # Other parameters are dropped rather than refused, apart from partNumber.
    query: {keep: [versionId]}
    # S3 sends CORS headers only when asked, and without Vary, so the route sends them itself.
    request_headers:
      remove: [Origin]
    response_headers:
      set: {Access-Control-Allow-Origin: "*"}
      remove: [x-amz-id-2, x-amz-request-id]
