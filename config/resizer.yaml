# Two image resizers that take their options in the query and choose a format by Accept.
#
#   tenure serve --config config/resizer.yaml
#   curl -I -H 'Accept: image/avif' 'http://127.0.0.1:8080/cat.jpg?w=320'

listen: 127.0.0.1:8080

storage:
  devices:
    - {path: ~/.cache/tenure/resizer.dat, size: 10GiB}
  memory: 512MiB
  # Thumbnails are small, so the index needs many entries.
  average_entry_size: 12KiB

origins:
  resizer:
    url: [http://127.0.0.1:9000, http://127.0.0.1:9001]
    # Encoding a large original as AVIF is slow.
    read_timeout: 60s

routes:
  - origin: resizer
    ttl: {default: 7d, negative: 30s}
    # ?h=200&w=320&utm_source=mail and ?w=320&h=200 are one picture, made once.
    query: {keep: [w, h, fit, q, dpr], sort: true}
    # Browsers spell Accept in many ways. The resizers see at most four.
    accept_classes: [image/avif, image/webp]
    request_headers:
      remove: [Cookie]
