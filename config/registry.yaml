# A mirror of a container registry. The registry checks every pull, and each layer is fetched once.
#
#   export REGISTRY_URL=https://registry.example.com BLOB_HOST='*.cdn.example.com'
#   tenure serve --config config/registry.yaml
#   skopeo copy --src-tls-verify=false docker://127.0.0.1:8080/team/app:1 dir:app

listen: 127.0.0.1:8080

storage:
  devices:
    - {path: ~/.cache/tenure/registry.dat, size: 50GiB}
  average_entry_size: 192KiB

origins:
  registry:
    url: ${REGISTRY_URL}
    # Where the registry redirects for layers. They are stored under the registry's own URL.
    follow_redirects: ["${BLOB_HOST}"]

routes:
  - prefix: /v2/
    origin: registry
    methods: [GET, HEAD]
    authorize: origin
    # A tag's manifest comes in the format that the client accepts.
    vary: [Accept]
