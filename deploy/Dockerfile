# Build from the project's root: docker build -f deploy/Dockerfile -t nudge-scheduler .
FROM python:3.11-slim AS build
COPY pyproject.toml README.md constraints.txt /source/
COPY nudge_scheduler /source/nudge_scheduler
COPY loadgen /source/loadgen
RUN python -m venv /opt/nudge \
    && /opt/nudge/bin/pip install --no-cache-dir -c /source/constraints.txt '/source[otel,tuning]'

FROM python:3.11-slim
COPY --from=build /opt/nudge /opt/nudge
RUN useradd --uid 10001 nudge && install -d -o nudge -m 700 /var/lib/nudge
USER 10001
# [::] is every IPv4 address, and every IPv6 address if the host has IPv6.
# The API port listens beyond loopback, so it needs NUDGE_API_TOKEN.
ENV PATH=/opt/nudge/bin:$PATH \
    NUDGE_LISTEN=[::]:8080 \
    NUDGE_API_LISTEN=[::]:8081 \
    XDG_STATE_HOME=/var/lib \
    NUMBA_CACHE_DIR=/tmp/numba
VOLUME /var/lib/nudge
EXPOSE 8080 8081
CMD ["nudge", "serve"]
