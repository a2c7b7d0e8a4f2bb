# The media of a Mastodon server, from a public bucket, under a name of your own.
#
#   export BUCKET_URL=https://media.s3.example.com PURGE_KEY=...
#   tenure serve --config config/media.yaml
#
# So that deleted media is purged, give Mastodon CACHE_BUSTER_ENABLED=true,
# CACHE_BUSTER_HTTP_METHOD=PURGE, CACHE_BUSTER_SECRET_HEADER=X-Purge-Key and CACHE_BUSTER_SECRET.

listen: 127.0.0.1:8080

storage:
  devices:
    - {path: ~/.cache/tenure/media.dat, size: 10GiB}
  average_entry_size: 64KiB

origins:
  bucket:
    url: ${BUCKET_URL}

routes:
  - origin: bucket
    methods: [GET, HEAD]
    ttl: {default: 48h}
    stale: {while_revalidate: 1h, if_error: 7d}
    # No query reaches the bucket, so nobody can make a new entry by adding one.
    query: {keep: []}
    purge:
      header: {X-Purge-Key: "${PURGE_KEY}"}
    request_headers:
      remove: [Authorization, Cookie]
    response_headers:
      set:
        # Only successes and redirects get this one.
        Cache-Control: public, max-age=31536000, immutable
        Access-Control-Allow-Origin: "*"
        # Uploads are never run as pages of this site.
        Content-Security-Policy: default-src 'none'; form-action 'none'
        X-Content-Type-Options: nosniff
      remove: [Set-Cookie, x-amz-id-2, x-amz-request-id]
