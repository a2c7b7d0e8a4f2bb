listen: 0.0.0.0:8080
admin:
  listen: 0.0.0.0:9180
  token: ${ADMIN_TOKEN}
storage:
  devices:
    - {path: /var/cache/tenure/tenure.dat, size: 10GiB}
origins:
  main:
    url: ${ORIGIN}
routes:
  - origin: main
