apiVersion: 1
providers:
  - {name: gridmon, type: file, options: {path: /etc/grafana/dashboards}}
