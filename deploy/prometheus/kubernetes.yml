# The job to add to a Prometheus in the cluster of kubernetes/workers.yaml. The headless Service
# lists each worker under a name that outlives a restart. Put your namespace in place of `default`.
scrape_configs:
  - job_name: stream-valuer
    authorization:
      credentials_file: /secrets/read-token
    dns_sd_configs:
      - names: [_http._tcp.stream-valuer-workers.default.svc.cluster.local]
