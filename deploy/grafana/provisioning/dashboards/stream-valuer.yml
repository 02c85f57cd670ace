apiVersion: 1
providers:
  - name: stream-valuer
    type: file
    options:
      path: /etc/grafana/dashboards
