# Live HLS or DASH. Playlists change every few seconds, and segments never do.
#
#   export PACKAGER_URL=http://127.0.0.1:9000
#   tenure serve --config config/hls.yaml
#   ffplay http://127.0.0.1:8080/live/show.m3u8

listen: 127.0.0.1:8080

storage:
  devices:
    - {path: ~/.cache/tenure/hls.dat, size: 10GiB}
  # Viewers all want the last few segments.
  memory: 1GiB
  average_entry_size: 192KiB

origins:
  packager:
    url: ${PACKAGER_URL}

routes:
  - name: playlists
    suffix: [.m3u8, .mpd]
    origin: packager
    methods: [GET, HEAD]
    # At most half a segment's length, whatever the packager says.
    ttl: {override: 1s}
    # The packager sees the session of whoever causes a fetch, and all viewers share the answer.
    query: &query {unkeyed: [session]}
    purge: &purge {from: [127.0.0.1]}
    response_headers:
      set: {Cache-Control: max-age=1, Access-Control-Allow-Origin: "*"}

  - name: segments
    origin: packager
    methods: [GET, HEAD]
    # A 404 is not kept, because a player may ask for a segment just before it exists.
    ttl: {override: 1h}
    query: *query
    purge: *purge
    response_headers:
      set: {Cache-Control: max-age=3600, Access-Control-Allow-Origin: "*"}
