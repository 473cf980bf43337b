# prometheus --config.file=config/monitoring/prometheus.yaml
# As it stands this watches `slotmesh up`. For another cluster change the dashboard's address, which
# is here twice. For several, repeat both jobs with names that begin `slotmesh` and a `cluster` each.

global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yaml

scrape_configs:
  # Every node and proxy that has a metrics-listen address. The dashboard lists them, with the labels
  # `role` and `instance`.
  - job_name: slotmesh
    http_sd_configs:
      - url: http://127.0.0.1:8080/api/prometheus/targets
        refresh_interval: 15s
        # If the dashboard has tokens, the read-only one is enough.
        # authorization: {credentials_file: slotmesh-token}
    relabel_configs:
      - target_label: cluster
        replacement: main

  # The dashboard has a job of its own, so that its token is sent to nothing else.
  - job_name: slotmesh-dashboard
    # authorization: {credentials_file: slotmesh-token}
    static_configs:
      - targets: ["127.0.0.1:8080"]
        labels: {cluster: main, role: dashboard}

  # Sentinels are not part of a cluster, so list them and their nodes by hand.
  # - job_name: slotmesh-sentinel
  #   static_configs:
  #     - targets: ["127.0.0.1:9122"]
  #       labels: {cluster: main, role: sentinel}
