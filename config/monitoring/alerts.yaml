# Alert rules. They need the labels `cluster` and `role`, and job names that begin `slotmesh`, as in
# prometheus.yaml. docs/monitoring.md says what to do about each. After a change:
#   promtool test rules config/monitoring/alerts.test.yaml

groups:
  - name: slotmesh-availability
    rules:
      # Either source is enough: the nodes may all be gone, and so may the dashboard.
      - alert: SlotmeshClusterDown
        expr: |
          avg by (cluster) (slotmesh_node_cluster_up) < 0.5
          or min by (cluster) (slotmesh_dashboard_cluster_up) == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: Cluster {{ $labels.cluster }} is not serving.

      - alert: SlotmeshSlotsUnserved
        expr: slotmesh_proxy_unserved_slots > 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: Proxy {{ $labels.instance }} has no working master for {{ $value }} slots.

      # It goes on firing after discovery has dropped the dead proxies.
      - alert: SlotmeshNoProxy
        expr: |
          group by (cluster) (last_over_time(up{job=~"slotmesh.*", role="proxy"}[1d]))
          unless group by (cluster) (up{job=~"slotmesh.*", role="proxy"} == 1)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No proxy of cluster {{ $labels.cluster }} answers.

      - alert: SlotmeshTargetDown
        expr: up{job=~"slotmesh.*"} == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: The {{ $labels.role }} {{ $labels.instance }} cannot be scraped.

      - alert: SlotmeshNodeFailed
        expr: max by (cluster, node, id) (slotmesh_dashboard_node_fail) == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: Node {{ $labels.node }} is marked FAIL.

      - alert: SlotmeshNodeUnresponsive
        expr: slotmesh_node_responsive == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: Node {{ $labels.instance }} runs, but the thread that owns its data does not answer.

      - alert: SlotmeshRestarting
        expr: changes(slotmesh_process_start_time_seconds[15m]) > 2
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has started {{ $value }} times in 15 minutes."

  - name: slotmesh-requests
    rules:
      - alert: SlotmeshErrorRatioHigh
        expr: |
          sum by (cluster, instance) (rate(slotmesh_proxy_errors_total[5m]))
          / sum by (cluster, instance) (rate(slotmesh_proxy_requests_total[5m])) > 0.05
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Proxy {{ $labels.instance }} answers {{ $value | humanizePercentage }} of requests with an error.

      # Commands that can block are left out, because waiting is their job.
      - alert: SlotmeshLatencyHigh
        expr: |
          histogram_quantile(0.99, sum by (cluster, instance, le) (
            rate(slotmesh_proxy_request_duration_seconds_bucket{command!~"b[lrz].*|xread.*|wait.*"}[5m])
          )) > 0.05
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The 99th percentile of latency at proxy {{ $labels.instance }} is over 50 ms.

      - alert: SlotmeshHeldRequestsFailed
        expr: increase(slotmesh_proxy_failed_holds_total[5m]) > 0
        labels: {severity: critical}
        annotations:
          summary: Proxy {{ $labels.instance }} gave up on requests that it held for a shard.

      - alert: SlotmeshUnknownOutcomes
        expr: increase(slotmesh_proxy_unknown_outcomes_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: Proxy {{ $labels.instance }} could not tell clients whether their writes ran.

      - alert: SlotmeshWritesRefused
        expr: increase(slotmesh_node_errors_total{code=~"OOM|MISCONF|NOREPLICAS"}[5m]) > 0
        labels: {severity: critical}
        annotations:
          summary: Node {{ $labels.instance }} refuses writes with {{ $labels.code }}.

  - name: slotmesh-replication
    rules:
      - alert: SlotmeshShardWithoutReplica
        expr: slotmesh_node_replicas == 0 and slotmesh_node_cluster_owned_slots > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Master {{ $labels.instance }} has no replica to take over from it.

      - alert: SlotmeshReplicaLinkDown
        expr: slotmesh_node_master_link_up == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Replica {{ $labels.instance }} is not in sync with its master.

      # A full sync soon mends each divergence, so the gauge alone would miss most of them.
      - alert: SlotmeshReplicaDiverged
        expr: |
          slotmesh_node_replica_diverged == 1
          or increase(slotmesh_node_replica_divergences_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: Replica {{ $labels.instance }} could not apply a write from its master.

      - alert: SlotmeshReplicationLagging
        expr: |
          slotmesh_node_replication_lag_bytes > 64 * 1024 * 1024
          or slotmesh_node_replication_ack_age_seconds > 10
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: A replica of {{ $labels.instance }} is far behind, so a failover would lose writes.

      - alert: SlotmeshFullResyncsRepeating
        expr: increase(slotmesh_node_resyncs_total{kind="full"}[30m]) > 3
        labels: {severity: warning}
        annotations:
          summary: Node {{ $labels.instance }} keeps sending all its data to replicas.

      - alert: SlotmeshWritesUnprotected
        expr: slotmesh_node_writes_protected == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: Master {{ $labels.instance }} has sync-replication on, and no replica to confirm writes.

  - name: slotmesh-cluster
    rules:
      - alert: SlotmeshFailedOver
        expr: increase(slotmesh_node_cluster_events_total{event="election_won"}[10m]) > 0
        labels: {severity: info}
        annotations:
          summary: Node {{ $labels.instance }} was elected master.

      - alert: SlotmeshElectionsFailing
        expr: |
          increase(slotmesh_node_cluster_events_total{event="election_lost"}[5m]) > 2
          and ignoring (event) slotmesh_node_is_replica == 1
        labels: {severity: critical}
        annotations:
          summary: Replica {{ $labels.instance }} keeps standing for election without a majority.

      - alert: SlotmeshEpochsDisagree
        expr: |
          max by (cluster) (slotmesh_node_cluster_current_epoch)
          > min by (cluster) (slotmesh_node_cluster_current_epoch)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The nodes of cluster {{ $labels.cluster }} disagree on the epoch, so some do not hear the others.

      - alert: SlotmeshSlotMoveFailed
        expr: increase(slotmesh_node_slot_moves_total{outcome="failed"}[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: A slot move to or from {{ $labels.instance }} failed.

      - alert: SlotmeshSlotsLeftOpen
        expr: |
          slotmesh_node_cluster_open_moves > 0
          and changes(slotmesh_node_cluster_owned_slots[15m]) == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Node {{ $labels.instance }} has slots that are half moved, and no move is finishing.

  - name: slotmesh-resources
    rules:
      # A cache that may evict any key is meant to be full.
      - alert: SlotmeshMemoryNearLimit
        expr: |
          slotmesh_node_memory_used_bytes / (slotmesh_node_memory_max_bytes > 0) > 0.9
          unless ignoring (policy) slotmesh_node_memory_policy_info{policy=~"allkeys-.*"}
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Node {{ $labels.instance }} uses {{ $value | humanizePercentage }} of maxmemory.

      - alert: SlotmeshDiskFailing
        expr: slotmesh_node_save_failing + slotmesh_node_aof_write_failing + slotmesh_node_aof_rewrite_failing > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Node {{ $labels.instance }} cannot write its data to disk.

      - alert: SlotmeshClientsNearLimit
        expr: |
          slotmesh_proxy_clients / slotmesh_proxy_max_clients > 0.9
          or slotmesh_node_clients / slotmesh_node_max_clients > 0.9
          or slotmesh_sentinel_clients / slotmesh_sentinel_max_clients > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has {{ $value | humanizePercentage }} of the clients that it allows."

      - alert: SlotmeshDescriptorsNearLimit
        expr: slotmesh_process_open_fds / slotmesh_process_max_fds > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has {{ $value | humanizePercentage }} of its file descriptors open."

  - name: slotmesh-sentinel
    rules:
      - alert: SlotmeshSentinelMasterDown
        expr: max by (cluster, master) (slotmesh_sentinel_master_odown) == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Master {{ $labels.master }} is down, and has not been replaced.

      - alert: SlotmeshSentinelWithoutQuorum
        expr: slotmesh_sentinel_quorum_reachable == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Sentinel {{ $labels.instance }} reaches too few others to fail {{ $labels.master }} over.

      - alert: SlotmeshSentinelUnfit
        expr: slotmesh_sentinel_tilt + slotmesh_sentinel_save_failing > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: Sentinel {{ $labels.instance }} is in TILT or cannot save its state.

  - name: slotmesh-tls
    rules:
      - alert: SlotmeshCertificateExpiring
        expr: min by (cluster, instance) (slotmesh_tls_certificate_expiry_timestamp_seconds) - time() < 14 * 86400
        labels: {severity: warning}
        annotations:
          summary: A certificate of {{ $labels.instance }} expires within 14 days.
