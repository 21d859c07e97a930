apiVersion: 1
providers:
  - name: nudge
    type: file
    options:
      path: /etc/grafana/dashboards
