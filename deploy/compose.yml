# This runs a sample backend, the scheduler, a load generator, Prometheus and Grafana.
# Grafana is at http://127.0.0.1:3000.
# The scheduler finds every copy of the backend: try adding `--scale backend=3` to `up`.
name: nudge

x-built: &built
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  init: true

services:
  backend:
    <<: *built
    command: [nudge-loadgen, backend, --listen=0.0.0.0:9000, --slots=1]

  nudge:
    <<: *built
    command: [nudge, serve]
    environment:
      # The final dot keeps the lookup from going on to the host's search domains.
      NUDGE_BACKEND: dns+http://backend.:9000
      # A stated store keeps its jobs when the backend's name changes.
      NUDGE_STORE: /var/lib/nudge/jobs.db
      NUDGE_API_TOKEN: ${NUDGE_API_TOKEN:?choose a token}
      NUDGE_OPEN_METRICS: "true"
    ports: ["127.0.0.1:8080:8080", "127.0.0.1:8081:8081"]
    volumes: ["jobs:/var/lib/nudge"]
    stop_grace_period: 35s
    depends_on: [backend]

  traffic:
    <<: *built
    command: [nudge-loadgen, run, "http://nudge:8080", "--dist=hyperexp:mean=50ms", --load=0.8, --jobs=100000]
    restart: unless-stopped
    depends_on: [nudge]

  prometheus:
    image: prom/prometheus:v2.53.0
    volumes: ["./prometheus:/etc/prometheus:ro"]

  grafana:
    image: grafana/grafana:11.6.0
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/nudge.json
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/nudge.json:/etc/grafana/dashboards/nudge.json:ro

volumes:
  jobs:
