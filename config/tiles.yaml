# A map's tile server, mounted at /tiles/ on several host names.
#
#   export TILES_URL=http://127.0.0.1:9000
#   tenure serve --config config/tiles.yaml
#   curl -I -H 'Host: a.tiles.example.com' http://127.0.0.1:8080/tiles/3/4/2.png
#   curl -X PURGE -H 'Host: a.tiles.example.com' 'http://127.0.0.1:8080/tiles/3/*'

listen: 127.0.0.1:8080

storage:
  devices:
    - {path: ~/.cache/tenure/tiles.dat, size: 10GiB}
  # Many tiles are nearly empty.
  average_entry_size: 8KiB

origins:
  renderer:
    url: ${TILES_URL}
    read_timeout: 60s

routes:
  # The names share one set of entries.
  - host: [tiles.example.com, a.tiles.example.com, b.tiles.example.com]
    prefix: /tiles/
    strip_prefix: true
    origin: renderer
    methods: [GET, HEAD]
    ttl: {default: 7d, negative: 1m, redirect: 1h}
    # An old tile is better than a hole in the map.
    stale: {while_revalidate: 1d, if_error: 30d}
    purge: {from: [127.0.0.1]}
    response_headers:
      set: {Cache-Control: max-age=86400, Access-Control-Allow-Origin: "*"}
