# For compose.yaml. Keep the interval equal to the Grafana data source's timeInterval.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: stream-valuer
    authorization:
      credentials_file: /secrets/read-token
    static_configs:
      - targets: [worker:8000]
