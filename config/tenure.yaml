# A starting point. Only `origins` and `routes` are required; docs/configuration.md lists the keys.
#
#   tenure check --config config/tenure.yaml
#   tenure serve --config config/tenure.yaml
#
# Relative paths start at this file's folder. ${NAME} in a value takes an environment variable.

# One address or a list. Use 0.0.0.0:8080 to accept clients from other machines.
listen: 127.0.0.1:8080
# listen:
#   - 0.0.0.0:80
#   - address: 0.0.0.0:443
#     tls: {certificate: fullchain.pem, key: key.pem}

# Threads that serve clients. The default is one for each CPU that the process may use.
# workers: 2

# Metrics, health, purges and the status page. Beyond loopback it needs a token.
admin:
  listen: 127.0.0.1:9180
  # token_file: admin.token

storage:
  # Files or raw block devices, one for each SSD. Their sizes may differ.
  devices:
    - {path: ~/.cache/tenure/tenure.dat, size: 1GiB}
  # The hottest blocks are served from this much RAM.
  memory: 256MiB
  # The index has one entry for each this much of disk. Lower it for thumbnails and icons; raise it,
  # up to 256KiB, for large objects.
  average_entry_size: 16KiB
  # Spares the flash: what would exceed this on a device is served but not stored.
  # write_budget: 200MiB/s

origins:
  images:
    # One URL, or a list of equivalent servers.
    url: http://127.0.0.1:9000

# The first route that matches wins. One with no `host` or `prefix` matches everything.
routes:
  - origin: images
    # The origin's Cache-Control decides what is stored. These apply where it states no lifetime.
    ttl: {default: 1h, negative: 10s}
    # Tracking parameters go neither to the origin nor into the cache key.
    query: {ignore: ["utm_*", fbclid, gclid]}

# The balancers whose X-Forwarded-For is believed.
# trusted_proxies: [10.0.0.0/8]

# Off by default. "-" is standard output.
# access_log: {path: "-", format: json}
