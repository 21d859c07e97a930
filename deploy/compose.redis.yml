# This runs three replicas of the scheduler on one Redis. Use it in place of compose.yml.
name: nudge-replicated

services:
  backend:
    extends: {file: compose.yml, service: backend}

  redis:
    image: redis:7.2
    command: [redis-server, --appendonly, "yes", --appendfsync, always, --maxmemory-policy, noeviction]
    volumes: ["redis:/data"]

  nudge:
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    init: true
    command: [nudge, serve]
    environment:
      # The final dot keeps the lookup from going on to the host's search domains.
      NUDGE_BACKEND: dns+http://backend.:9000
      # A stated prefix keeps its jobs when the backend's name changes.
      # Each service that shares this Redis needs a prefix of its own.
      NUDGE_REDIS_PREFIX: nudge
      NUDGE_STORE: redis://redis:6379
      NUDGE_API_TOKEN: ${NUDGE_API_TOKEN:?choose a token}
      NUDGE_OPEN_METRICS: "true"
    deploy: {replicas: 3}
    restart: on-failure
    stop_grace_period: 35s
    depends_on: [backend, redis]

  traffic:
    extends: {file: compose.yml, service: traffic}

  prometheus:
    extends: {file: compose.yml, service: prometheus}

  grafana:
    extends: {file: compose.yml, service: grafana}

volumes:
  redis:
