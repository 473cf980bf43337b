# promtool test rules config/monitoring/alerts.test.yaml
# Samples are a minute apart. Each test has series that must fire beside others that must not, and a
# time at which nothing may fire.

rule_files: [alerts.yaml]
evaluation_interval: 30s

tests:
  - name: SlotmeshClusterDown
    interval: 1m
    input_series:
      - {series: 'slotmesh_node_cluster_up{cluster="c", instance="a"}', values: 0x9}
      - {series: 'slotmesh_node_cluster_up{cluster="c", instance="b"}', values: 0x9}
      - {series: 'slotmesh_node_cluster_up{cluster="c", instance="d"}', values: 1x9}
      - {series: 'slotmesh_node_cluster_up{cluster="well", instance="a"}', values: 0x9}
      - {series: 'slotmesh_node_cluster_up{cluster="well", instance="b"}', values: 1x9}
      - {series: 'slotmesh_node_cluster_up{cluster="well", instance="d"}', values: 1x9}
      - {series: 'slotmesh_dashboard_cluster_up{cluster="well", instance="d"}', values: 1x9}
      - {series: 'slotmesh_dashboard_cluster_up{cluster="gone", instance="d"}', values: 0x9}
    alert_rule_test:
      - {alertname: SlotmeshClusterDown, eval_time: 0m, exp_alerts: []}
      - alertname: SlotmeshClusterDown
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: critical, cluster: c}
            exp_annotations:
              summary: Cluster c is not serving.
          - exp_labels: {severity: critical, cluster: gone}
            exp_annotations:
              summary: Cluster gone is not serving.

  - name: SlotmeshSlotsUnserved
    interval: 1m
    input_series:
      - {series: 'slotmesh_proxy_unserved_slots{cluster="c", instance="a"}', values: 5461x90}
      - {series: 'slotmesh_proxy_unserved_slots{cluster="c", instance="b"}', values: 0x90}
    alert_rule_test:
      - {alertname: SlotmeshSlotsUnserved, eval_time: 0m, exp_alerts: []}
      - alertname: SlotmeshSlotsUnserved
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: critical, cluster: c, instance: a}
            exp_annotations:
              summary: Proxy a has no working master for 5461 slots.

  - name: SlotmeshNoProxy
    interval: 1m
    input_series:
      - {series: 'up{cluster="c", instance="a", job="slotmesh", role="proxy"}', values: 1 0 0 stale}
      - {series: 'up{cluster="well", instance="a", job="slotmesh", role="proxy"}', values: 0x40}
      - {series: 'up{cluster="well", instance="b", job="slotmesh", role="proxy"}', values: 1x40}
      - {series: 'up{cluster="direct", instance="a", job="slotmesh", role="node"}', values: 1x40}
    alert_rule_test:
      - {alertname: SlotmeshNoProxy, eval_time: 1m, exp_alerts: []}
      - alertname: SlotmeshNoProxy
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: critical, cluster: c}
            exp_annotations:
              summary: No proxy of cluster c answers.

  - name: SlotmeshTargetDown
    interval: 1m
    input_series:
      - {series: 'up{cluster="c", instance="a", job="slotmesh", role="node"}', values: 0x90}
      - {series: 'up{cluster="c", instance="b", job="slotmesh", role="node"}', values: 1x90}
      - {series: 'up{cluster="c", instance="d", job="other"}', values: 0x9}
    alert_rule_test:
      - {alertname: SlotmeshTargetDown, eval_time: 0m, exp_alerts: []}
      - alertname: SlotmeshTargetDown
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: warning, cluster: c, instance: a, job: slotmesh, role: node}
            exp_annotations:
              summary: The node a cannot be scraped.

  - name: SlotmeshNodeFailed
    interval: 1m
    input_series:
      - {series: 'slotmesh_dashboard_node_fail{cluster="c", instance="d", node="a", id="1"}', values: 1x9}
      - {series: 'slotmesh_dashboard_node_fail{cluster="c", instance="d", node="b", id="2"}', values: 0x9}
    alert_rule_test:
      - {alertname: SlotmeshNodeFailed, eval_time: 0m, exp_alerts: []}
      - alertname: SlotmeshNodeFailed
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: warning, cluster: c, node: a, id: 1}
            exp_annotations:
              summary: Node a is marked FAIL.

  - name: SlotmeshNodeUnresponsive
    interval: 1m
    input_series:
      - {series: 'slotmesh_node_responsive{cluster="c", instance="a"}', values: 0x90}
      - {series: 'slotmesh_node_responsive{cluster="c", instance="b"}', values: 1x90}
    alert_rule_test:
      - {alertname: SlotmeshNodeUnresponsive, eval_time: 0m, exp_alerts: []}
      - alertname: SlotmeshNodeUnresponsive
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: critical, cluster: c, instance: a}
            exp_annotations:
              summary: Node a runs, but the thread that owns its data does not answer.

  - name: SlotmeshRestarting
    interval: 1m
    input_series:
      - {series: 'slotmesh_process_start_time_seconds{cluster="c", instance="a"}', values: 0+60x9}
      - {series: 'slotmesh_process_start_time_seconds{cluster="c", instance="b"}', values: 0 60x9}
    alert_rule_test:
      - {alertname: SlotmeshRestarting, eval_time: 2m, exp_alerts: []}
      - alertname: SlotmeshRestarting
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, cluster: c, instance: a}
            exp_annotations:
              summary: a has started 3 times in 15 minutes.

  - name: SlotmeshErrorRatioHigh
    interval: 1m
    input_series:
      - {series: 'slotmesh_proxy_errors_total{cluster="c", instance="a", command="get"}', values: 0+60x20}
      - {series: 'slotmesh_proxy_requests_total{cluster="c", instance="a", command="get"}', values: 0+600x20}
      - {series: 'slotmesh_proxy_errors_total{cluster="c", instance="b", command="get"}', values: 0+6x20}
      - {series: 'slotmesh_proxy_requests_total{cluster="c", instance="b", command="get"}', values: 0+600x20}
    alert_rule_test:
      - {alertname: SlotmeshErrorRatioHigh, eval_time: 5m, exp_alerts: []}
      - alertname: SlotmeshErrorRatioHigh
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, cluster: c, instance: a}
            exp_annotations:
              summary: Proxy a answers 10% of requests with an error.

  - name: SlotmeshLatencyHigh
    interval: 1m
    input_series:
      - {series: 'slotmesh_proxy_request_duration_seconds_bucket{cluster="c", instance="a", command="get", le="0.001024"}', values: 0+300x20}
      - {series: 'slotmesh_proxy_request_duration_seconds_bucket{cluster="c", instance="a", command="get", le="0.131072"}', values: 0+600x20}
      - {series: 'slotmesh_proxy_request_duration_seconds_bucket{cluster="c", instance="a", command="get", le="+Inf"}', values: 0+600x20}
      - {series: 'slotmesh_proxy_request_duration_seconds_bucket{cluster="c", instance="b", command="get", le="0.001024"}', values: 0+600x20}
      - {series: 'slotmesh_proxy_request_duration_seconds_bucket{cluster="c", instance="b", command="get", le="0.131072"}', values: 0+600x20}
      - {series: 'slotmesh_proxy_request_duration_seconds_bucket{cluster="c", instance="b", command="get", le="+Inf"}', values: 0+600x20}
      - {series: 'slotmesh_proxy_request_duration_seconds_bucket{cluster="c", instance="b", command="blpop", le="0.001024"}', values: 0+0x20}
      - {series: 'slotmesh_proxy_request_duration_seconds_bucket{cluster="c", instance="b", command="blpop", le="0.131072"}', values: 0+600x20}
      - {series: 'slotmesh_proxy_request_duration_seconds_bucket{cluster="c", instance="b", command="blpop", le="+Inf"}', values: 0+600x20}
    alert_rule_test:
      - {alertname: SlotmeshLatencyHigh, eval_time: 5m, exp_alerts: []}
      - alertname: SlotmeshLatencyHigh
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, cluster: c, instance: a}
            exp_annotations:
              summary: The 99th percentile of latency at proxy a is over 50 ms.

  - name: SlotmeshHeldRequestsFailed
    interval: 1m
    input_series:
      - {series: 'slotmesh_proxy_failed_holds_total{cluster="c", instance="a"}', values: 0 0 2x60}
      - {series: 'slotmesh_proxy_failed_holds_total{cluster="c", instance="b"}', values: 7x60}
    alert_rule_test:
      - {alertname: SlotmeshHeldRequestsFailed, eval_time: 10m, exp_alerts: []}
      - alertname: SlotmeshHeldRequestsFailed
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, cluster: c, instance: a}
            exp_annotations:
              summary: Proxy a gave up on requests that it held for a shard.

  - name: SlotmeshUnknownOutcomes
    interval: 1m
    input_series:
      - {series: 'slotmesh_proxy_unknown_outcomes_total{cluster="c", instance="a"}', values: 0 0 2x60}
      - {series: 'slotmesh_proxy_unknown_outcomes_total{cluster="c", instance="b"}', values: 7x60}
    alert_rule_test:
      - {alertname: SlotmeshUnknownOutcomes, eval_time: 10m, exp_alerts: []}
      - alertname: SlotmeshUnknownOutcomes
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, cluster: c, instance: a}
            exp_annotations:
              summary: Proxy a could not tell clients whether their writes ran.

  - name: SlotmeshWritesRefused
    interval: 1m
    input_series:
      - {series: 'slotmesh_node_errors_total{cluster="c", instance="a", code="OOM"}', values: 0 0 2x60}
      - {series: 'slotmesh_node_errors_total{cluster="c", instance="b", code="OOM"}', values: 7x60}
      - {series: 'slotmesh_node_errors_total{cluster="c", instance="b", code="WRONGTYPE"}', values: 0+9x20}
    alert_rule_test:
      - {alertname: SlotmeshWritesRefused, eval_time: 10m, exp_alerts: []}
      - alertname: SlotmeshWritesRefused
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, cluster: c, instance: a, code: OOM}
            exp_annotations:
              summary: Node a refuses writes with OOM.

  - name: SlotmeshShardWithoutReplica
    interval: 1m
    input_series:
      - {series: 'slotmesh_node_replicas{cluster="c", instance="a"}', values: 0x9}
      - {series: 'slotmesh_node_replicas{cluster="c", instance="b"}', values: 1x9}
      - {series: 'slotmesh_node_replicas{cluster="c", instance="d"}', values: 0x9}
      - {series: 'slotmesh_node_cluster_owned_slots{cluster="c", instance="a"}', values: 9x9}
      - {series: 'slotmesh_node_cluster_owned_slots{cluster="c", instance="b"}', values: 9x9}
      - {series: 'slotmesh_node_cluster_owned_slots{cluster="c", instance="d"}', values: 0x9}
    alert_rule_test:
      - {alertname: SlotmeshShardWithoutReplica, eval_time: 4m, exp_alerts: []}
      - alertname: SlotmeshShardWithoutReplica
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, cluster: c, instance: a}
            exp_annotations:
              summary: Master a has no replica to take over from it.

  - name: SlotmeshReplicaLinkDown
    interval: 1m
    input_series:
      - {series: 'slotmesh_node_master_link_up{cluster="c", instance="a"}', values: 0x90}
      - {series: 'slotmesh_node_master_link_up{cluster="c", instance="b"}', values: 1x90}
    alert_rule_test:
      - {alertname: SlotmeshReplicaLinkDown, eval_time: 4m, exp_alerts: []}
      - alertname: SlotmeshReplicaLinkDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, cluster: c, instance: a}
            exp_annotations:
              summary: Replica a is not in sync with its master.

  - name: SlotmeshReplicaDiverged
    interval: 1m
    input_series:
      - {series: 'slotmesh_node_replica_diverged{cluster="c", instance="a"}', values: 1x30}
      - {series: 'slotmesh_node_replica_diverged{cluster="c", instance="b"}', values: 0x30}
      - {series: 'slotmesh_node_replica_divergences_total{cluster="c", instance="a"}', values: 0x30}
      - {series: 'slotmesh_node_replica_divergences_total{cluster="c", instance="b"}', values: 0 0 1x28}
    alert_rule_test:
      - alertname: SlotmeshReplicaDiverged
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, cluster: c, instance: a}
            exp_annotations:
              summary: Replica a could not apply a write from its master.
          - exp_labels: {severity: warning, cluster: c, instance: b}
            exp_annotations:
              summary: Replica b could not apply a write from its master.

  - name: SlotmeshReplicationLagging
    interval: 1m
    input_series:
      - {series: 'slotmesh_node_replication_lag_bytes{cluster="c", instance="a"}', values: 100000000x90}
      - {series: 'slotmesh_node_replication_lag_bytes{cluster="c", instance="b"}', values: 5000x90}
      - {series: 'slotmesh_node_replication_ack_age_seconds{cluster="c", instance="b"}', values: 1x9}
      - {series: 'slotmesh_node_replication_ack_age_seconds{cluster="c", instance="d"}', values: 30x9}
    alert_rule_test:
      - {alertname: SlotmeshReplicationLagging, eval_time: 1m, exp_alerts: []}
      - alertname: SlotmeshReplicationLagging
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: warning, cluster: c, instance: a}
            exp_annotations:
              summary: A replica of a is far behind, so a failover would lose writes.
          - exp_labels: {severity: warning, cluster: c, instance: d}
            exp_annotations:
              summary: A replica of d is far behind, so a failover would lose writes.

  - name: SlotmeshFullResyncsRepeating
    interval: 1m
    input_series:
      - {series: 'slotmesh_node_resyncs_total{cluster="c", instance="a", kind="full"}', values: 0+1x20}
      - {series: 'slotmesh_node_resyncs_total{cluster="c", instance="b", kind="full"}', values: 0 1x20}
      - {series: 'slotmesh_node_resyncs_total{cluster="c", instance="b", kind="partial"}', values: 0+1x20}
    alert_rule_test:
      - {alertname: SlotmeshFullResyncsRepeating, eval_time: 2m, exp_alerts: []}
      - alertname: SlotmeshFullResyncsRepeating
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, cluster: c, instance: a, kind: full}
            exp_annotations:
              summary: Node a keeps sending all its data to replicas.

  - name: SlotmeshWritesUnprotected
    interval: 1m
    input_series:
      - {series: 'slotmesh_node_writes_protected{cluster="c", instance="a"}', values: 0x90}
      - {series: 'slotmesh_node_writes_protected{cluster="c", instance="b"}', values: 1x90}
    alert_rule_test:
      - {alertname: SlotmeshWritesUnprotected, eval_time: 0m, exp_alerts: []}
      - alertname: SlotmeshWritesUnprotected
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: warning, cluster: c, instance: a}
            exp_annotations:
              summary: Master a has sync-replication on, and no replica to confirm writes.

  - name: SlotmeshFailedOver
    interval: 1m
    input_series:
      - {series: 'slotmesh_node_cluster_events_total{cluster="c", instance="a", event="election_won"}', values: 0 0 2x60}
      - {series: 'slotmesh_node_cluster_events_total{cluster="c", instance="b", event="election_won"}', values: 7x60}
      - {series: 'slotmesh_node_cluster_events_total{cluster="c", instance="b", event="vote"}', values: 0+1x20}
    alert_rule_test:
      - {alertname: SlotmeshFailedOver, eval_time: 15m, exp_alerts: []}
      - alertname: SlotmeshFailedOver
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: info, cluster: c, instance: a, event: election_won}
            exp_annotations:
              summary: Node a was elected master.

  - name: SlotmeshElectionsFailing
    interval: 1m
    input_series:
      - {series: 'slotmesh_node_cluster_events_total{cluster="c", instance="a", event="election_lost"}', values: 0+1x20}
      - {series: 'slotmesh_node_cluster_events_total{cluster="c", instance="b", event="election_lost"}', values: 0+1x20}
      - {series: 'slotmesh_node_is_replica{cluster="c", instance="a"}', values: 1x90}
      - {series: 'slotmesh_node_is_replica{cluster="c", instance="b"}', values: 0x90}
    alert_rule_test:
      - {alertname: SlotmeshElectionsFailing, eval_time: 1m, exp_alerts: []}
      - alertname: SlotmeshElectionsFailing
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, cluster: c, instance: a, event: election_lost}
            exp_annotations:
              summary: Replica a keeps standing for election without a majority.

  - name: SlotmeshEpochsDisagree
    interval: 1m
    input_series:
      - {series: 'slotmesh_node_cluster_current_epoch{cluster="c", instance="a"}', values: 7x90}
      - {series: 'slotmesh_node_cluster_current_epoch{cluster="c", instance="b"}', values: 8x90}
      - {series: 'slotmesh_node_cluster_current_epoch{cluster="well", instance="a"}', values: 3 4x9}
      - {series: 'slotmesh_node_cluster_current_epoch{cluster="well", instance="b"}', values: 4x9}
    alert_rule_test:
      - {alertname: SlotmeshEpochsDisagree, eval_time: 4m, exp_alerts: []}
      - alertname: SlotmeshEpochsDisagree
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, cluster: c}
            exp_annotations:
              summary: The nodes of cluster c disagree on the epoch, so some do not hear the others.

  - name: SlotmeshSlotMoveFailed
    interval: 1m
    input_series:
      - {series: 'slotmesh_node_slot_moves_total{cluster="c", instance="a", outcome="failed"}', values: 0 0 2x60}
      - {series: 'slotmesh_node_slot_moves_total{cluster="c", instance="b", outcome="failed"}', values: 7x60}
      - {series: 'slotmesh_node_slot_moves_total{cluster="c", instance="b", outcome="done"}', values: 0+1x20}
    alert_rule_test:
      - {alertname: SlotmeshSlotMoveFailed, eval_time: 15m, exp_alerts: []}
      - alertname: SlotmeshSlotMoveFailed
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, cluster: c, instance: a, outcome: failed}
            exp_annotations:
              summary: A slot move to or from a failed.

  - name: SlotmeshSlotsLeftOpen
    interval: 1m
    input_series:
      - {series: 'slotmesh_node_cluster_open_moves{cluster="c", instance="a"}', values: 1x90}
      - {series: 'slotmesh_node_cluster_open_moves{cluster="c", instance="b"}', values: 1x90}
      - {series: 'slotmesh_node_cluster_owned_slots{cluster="c", instance="a"}', values: 100x30}
      - {series: 'slotmesh_node_cluster_owned_slots{cluster="c", instance="b"}', values: 100+1x30}
    alert_rule_test:
      - {alertname: SlotmeshSlotsLeftOpen, eval_time: 14m, exp_alerts: []}
      - alertname: SlotmeshSlotsLeftOpen
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, cluster: c, instance: a}
            exp_annotations:
              summary: Node a has slots that are half moved, and no move is finishing.

  - name: SlotmeshMemoryNearLimit
    interval: 1m
    input_series:
      - {series: 'slotmesh_node_memory_used_bytes{cluster="c", instance="a"}', values: 95x9}
      - {series: 'slotmesh_node_memory_max_bytes{cluster="c", instance="a"}', values: 100x9}
      - {series: 'slotmesh_node_memory_policy_info{cluster="c", instance="a", policy="noeviction"}', values: 1x9}
      - {series: 'slotmesh_node_memory_used_bytes{cluster="c", instance="roomy"}', values: 50x9}
      - {series: 'slotmesh_node_memory_max_bytes{cluster="c", instance="roomy"}', values: 100x9}
      - {series: 'slotmesh_node_memory_policy_info{cluster="c", instance="roomy", policy="noeviction"}', values: 1x9}
      - {series: 'slotmesh_node_memory_used_bytes{cluster="c", instance="unlimited"}', values: 95x9}
      - {series: 'slotmesh_node_memory_max_bytes{cluster="c", instance="unlimited"}', values: 0x9}
      - {series: 'slotmesh_node_memory_policy_info{cluster="c", instance="unlimited", policy="noeviction"}', values: 1x9}
      - {series: 'slotmesh_node_memory_used_bytes{cluster="c", instance="cache"}', values: 99x9}
      - {series: 'slotmesh_node_memory_max_bytes{cluster="c", instance="cache"}', values: 100x9}
      - {series: 'slotmesh_node_memory_policy_info{cluster="c", instance="cache", policy="allkeys-lru"}', values: 1x9}
    alert_rule_test:
      - {alertname: SlotmeshMemoryNearLimit, eval_time: 4m, exp_alerts: []}
      - alertname: SlotmeshMemoryNearLimit
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, cluster: c, instance: a}
            exp_annotations:
              summary: Node a uses 95% of maxmemory.

  - name: SlotmeshDiskFailing
    interval: 1m
    input_series:
      - {series: 'slotmesh_node_save_failing{cluster="c", instance="a"}', values: 1x9}
      - {series: 'slotmesh_node_aof_write_failing{cluster="c", instance="a"}', values: 0x9}
      - {series: 'slotmesh_node_aof_rewrite_failing{cluster="c", instance="a"}', values: 0x9}
      - {series: 'slotmesh_node_save_failing{cluster="c", instance="log"}', values: 0x9}
      - {series: 'slotmesh_node_aof_write_failing{cluster="c", instance="log"}', values: 1x9}
      - {series: 'slotmesh_node_aof_rewrite_failing{cluster="c", instance="log"}', values: 0x9}
      - {series: 'slotmesh_node_save_failing{cluster="c", instance="rewrite"}', values: 0x9}
      - {series: 'slotmesh_node_aof_write_failing{cluster="c", instance="rewrite"}', values: 0x9}
      - {series: 'slotmesh_node_aof_rewrite_failing{cluster="c", instance="rewrite"}', values: 1x9}
      - {series: 'slotmesh_node_save_failing{cluster="c", instance="well"}', values: 0x9}
      - {series: 'slotmesh_node_aof_write_failing{cluster="c", instance="well"}', values: 0x9}
      - {series: 'slotmesh_node_aof_rewrite_failing{cluster="c", instance="well"}', values: 0x9}
    alert_rule_test:
      - {alertname: SlotmeshDiskFailing, eval_time: 0m, exp_alerts: []}
      - alertname: SlotmeshDiskFailing
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: critical, cluster: c, instance: a}
            exp_annotations:
              summary: Node a cannot write its data to disk.
          - exp_labels: {severity: critical, cluster: c, instance: log}
            exp_annotations:
              summary: Node log cannot write its data to disk.
          - exp_labels: {severity: critical, cluster: c, instance: rewrite}
            exp_annotations:
              summary: Node rewrite cannot write its data to disk.

  - name: SlotmeshClientsNearLimit
    interval: 1m
    input_series:
      - {series: 'slotmesh_proxy_clients{cluster="c", instance="a"}', values: 95x9}
      - {series: 'slotmesh_proxy_max_clients{cluster="c", instance="a"}', values: 100x9}
      - {series: 'slotmesh_proxy_clients{cluster="c", instance="b"}', values: 50x9}
      - {series: 'slotmesh_proxy_max_clients{cluster="c", instance="b"}', values: 100x9}
      - {series: 'slotmesh_node_clients{cluster="c", instance="node"}', values: 95x9}
      - {series: 'slotmesh_node_max_clients{cluster="c", instance="node"}', values: 100x9}
      - {series: 'slotmesh_sentinel_clients{cluster="c", instance="sentinel"}', values: 95x9}
      - {series: 'slotmesh_sentinel_max_clients{cluster="c", instance="sentinel"}', values: 100x9}
    alert_rule_test:
      - {alertname: SlotmeshClientsNearLimit, eval_time: 4m, exp_alerts: []}
      - alertname: SlotmeshClientsNearLimit
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, cluster: c, instance: a}
            exp_annotations:
              summary: a has 95% of the clients that it allows.
          - exp_labels: {severity: warning, cluster: c, instance: node}
            exp_annotations:
              summary: node has 95% of the clients that it allows.
          - exp_labels: {severity: warning, cluster: c, instance: sentinel}
            exp_annotations:
              summary: sentinel has 95% of the clients that it allows.

  - name: SlotmeshDescriptorsNearLimit
    interval: 1m
    input_series:
      - {series: 'slotmesh_process_open_fds{cluster="c", instance="a"}', values: 95x90}
      - {series: 'slotmesh_process_open_fds{cluster="c", instance="b"}', values: 50x90}
      - {series: 'slotmesh_process_max_fds{cluster="c", instance="a"}', values: 100x90}
      - {series: 'slotmesh_process_max_fds{cluster="c", instance="b"}', values: 100x90}
    alert_rule_test:
      - {alertname: SlotmeshDescriptorsNearLimit, eval_time: 4m, exp_alerts: []}
      - alertname: SlotmeshDescriptorsNearLimit
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, cluster: c, instance: a}
            exp_annotations:
              summary: a has 95% of its file descriptors open.

  - name: SlotmeshSentinelMasterDown
    interval: 1m
    input_series:
      - {series: 'slotmesh_sentinel_master_odown{cluster="c", instance="a", master="m"}', values: 1x90}
      - {series: 'slotmesh_sentinel_master_odown{cluster="c", instance="b", master="m"}', values: 0x90}
      - {series: 'slotmesh_sentinel_master_odown{cluster="c", instance="a", master="replaced"}', values: 1 0x9}
    alert_rule_test:
      - {alertname: SlotmeshSentinelMasterDown, eval_time: 0m, exp_alerts: []}
      - alertname: SlotmeshSentinelMasterDown
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: critical, cluster: c, master: m}
            exp_annotations:
              summary: Master m is down, and has not been replaced.

  - name: SlotmeshSentinelWithoutQuorum
    interval: 1m
    input_series:
      - {series: 'slotmesh_sentinel_quorum_reachable{cluster="c", instance="a", master="m"}', values: 0x90}
      - {series: 'slotmesh_sentinel_quorum_reachable{cluster="c", instance="b", master="m"}', values: 1x90}
    alert_rule_test:
      - {alertname: SlotmeshSentinelWithoutQuorum, eval_time: 1m, exp_alerts: []}
      - alertname: SlotmeshSentinelWithoutQuorum
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, cluster: c, instance: a, master: m}
            exp_annotations:
              summary: Sentinel a reaches too few others to fail m over.

  - name: SlotmeshSentinelUnfit
    interval: 1m
    input_series:
      - {series: 'slotmesh_sentinel_tilt{cluster="c", instance="a"}', values: 1x9}
      - {series: 'slotmesh_sentinel_save_failing{cluster="c", instance="a"}', values: 0x9}
      - {series: 'slotmesh_sentinel_tilt{cluster="c", instance="disk"}', values: 0x9}
      - {series: 'slotmesh_sentinel_save_failing{cluster="c", instance="disk"}', values: 1x9}
      - {series: 'slotmesh_sentinel_tilt{cluster="c", instance="well"}', values: 0x9}
      - {series: 'slotmesh_sentinel_save_failing{cluster="c", instance="well"}', values: 0x9}
    alert_rule_test:
      - {alertname: SlotmeshSentinelUnfit, eval_time: 1m, exp_alerts: []}
      - alertname: SlotmeshSentinelUnfit
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: warning, cluster: c, instance: a}
            exp_annotations:
              summary: Sentinel a is in TILT or cannot save its state.
          - exp_labels: {severity: warning, cluster: c, instance: disk}
            exp_annotations:
              summary: Sentinel disk is in TILT or cannot save its state.

  - name: SlotmeshCertificateExpiring
    interval: 1m
    input_series:
      - {series: 'slotmesh_tls_certificate_expiry_timestamp_seconds{cluster="c", instance="a", use="server"}', values: 1209700x9}
      - {series: 'slotmesh_tls_certificate_expiry_timestamp_seconds{cluster="c", instance="well", use="server"}', values: 9000000x9}
    alert_rule_test:
      - {alertname: SlotmeshCertificateExpiring, eval_time: 1m, exp_alerts: []}
      - alertname: SlotmeshCertificateExpiring
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: warning, cluster: c, instance: a}
            exp_annotations:
              summary: A certificate of a expires within 14 days.
