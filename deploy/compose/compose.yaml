# tenure on port 8080, with its status page (9180), Prometheus (9090) and Grafana (3000) on loopback.
#
#   ORIGIN=https://img.example.com ADMIN_TOKEN=$(openssl rand -hex 16) docker compose up --build

services:
  tenure:
    build: ../..
    command: [serve, --config, /etc/tenure/tenure.yaml]
    environment:
      ORIGIN: ${ORIGIN:?set ORIGIN to the URL to cache}
      ADMIN_TOKEN: ${ADMIN_TOKEN:?set ADMIN_TOKEN to a secret}
    ports: ["8080:8080", "127.0.0.1:9180:9180"]
    volumes:
      - ./tenure.yaml:/etc/tenure/tenure.yaml:ro
      - cache:/var/cache/tenure
    read_only: true
    cap_drop: [ALL]
    security_opt:
      - no-new-privileges:true
      # Allows io_uring. Without it, tenure uses its thread pool.
      # - seccomp=../seccomp.json
    restart: unless-stopped

  prometheus:
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ../../dashboards/rules.yml:/etc/prometheus/rules.yml:ro
      - prometheus:/prometheus
    restart: unless-stopped

  grafana:
    image: grafana/grafana:12.1.0
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_SECURITY_ADMIN_PASSWORD: ${ADMIN_TOKEN}
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/tenure.json
    volumes:
      - ./grafana-datasource.yml:/etc/grafana/provisioning/datasources/prometheus.yml:ro
      - ./grafana-dashboards.yml:/etc/grafana/provisioning/dashboards/tenure.yml:ro
      - ../../dashboards/tenure.json:/etc/grafana/dashboards/tenure.json:ro
    restart: unless-stopped

volumes:
  cache:
  prometheus:
