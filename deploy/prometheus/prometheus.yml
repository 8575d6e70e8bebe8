global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [rules.yml]

alerting:
  alertmanagers:
    - static_configs:
        - targets: ["alertmanager:9093"]

scrape_configs:
  - job_name: gridmon # The rules know the daemons by this name.
    # With an HTTP token:
    # authorization: {credentials_file: /etc/prometheus/gridmon-token}
    static_configs:
      # List every replica. A discovered target that vanishes is not reported as down.
      - targets: ["gridmon:9464"]
