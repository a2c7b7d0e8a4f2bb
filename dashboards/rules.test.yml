# Each alert has a scenario in which it fires for `bad` and not for `good`.

rule_files: [rules.yml]

tests:
  - name: ratios count stale answers as hits, and offload credits shared fetches
    interval: 1m
    input_series:
      - {series: 'tenure_requests_total{job="j", result="hit"}', values: 0+300x10}
      - {series: 'tenure_requests_total{job="j", result="stale"}', values: 0+60x10}
      - {series: 'tenure_requests_total{job="j", result="miss"}', values: 0+120x10}
      - {series: 'tenure_response_bytes_total{job="j", source="ram"}', values: 0+600x10}
      - {series: 'tenure_response_bytes_total{job="j", source="ssd"}', values: 0+600x10}
      - {series: 'tenure_response_bytes_total{job="j", source="origin"}', values: 0+1200x10}
      - {series: 'tenure_origin_bytes_total{job="j"}', values: 0+600x10}
    promql_expr_test:
      - expr: '{__name__=~"job:.*"}'
        eval_time: 10m
        exp_samples:
          - {labels: 'job:tenure_requests:rate5m{job="j"}', value: 8}
          - {labels: 'job:tenure_hits_per_request:ratio_rate5m{job="j"}', value: 0.75}
          - {labels: 'job:tenure_cached_bytes_per_byte:ratio_rate5m{job="j"}', value: 0.5}
          - {labels: 'job:tenure_origin_offload:ratio_rate5m{job="j"}', value: 0.75}

  - name: a node that stays down
    interval: 1m
    input_series:
      - {series: 'up{job="tenure", instance="bad"}', values: 1 0 0 0}
      - {series: 'up{job="tenure", instance="good"}', values: 1 1 1 0}
    alert_rule_test:
      - alertname: TenureDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, job: tenure, instance: bad}
            exp_annotations: {summary: bad does not answer scrapes.}

  - name: errors count only under real traffic
    interval: 1m
    input_series:
      - {series: 'tenure_requests_total{job="bad", result="hit"}', values: 0+540x15}
      - {series: 'tenure_requests_total{job="bad", result="error"}', values: 0+60x15}
      - {series: 'tenure_requests_total{job="good", result="error"}', values: 0+1x15}
      - {series: 'tenure_origin_requests_total{origin="bad"}', values: 0+120x15}
      - {series: 'tenure_origin_errors_total{origin="bad"}', values: 0+60x15}
      - {series: 'tenure_origin_requests_total{origin="good"}', values: 0+120x15}
      - {series: 'tenure_origin_errors_total{origin="good"}', values: 0+1x15}
    alert_rule_test:
      - alertname: TenureFailingRequests
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical, job: bad}
            exp_annotations: {summary: 10% of requests get an error from the proxy itself.}
      - alertname: TenureOriginFailing
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, origin: bad}
            exp_annotations: {summary: 50% of requests to bad get no whole response.}

  - name: a hit ratio that falls, beside one that was always low
    interval: 1m
    input_series:
      - {series: 'tenure_requests_total{job="bad", result="hit"}', values: 0+600x120 72000+0x30}
      - {series: 'tenure_requests_total{job="bad", result="miss"}', values: 0+120x151}
      - {series: 'tenure_requests_total{job="good", result="hit"}', values: 0+60x151}
      - {series: 'tenure_requests_total{job="good", result="miss"}', values: 0+600x151}
    alert_rule_test:
      - {alertname: TenureHitRatioFell, eval_time: 130m}
      - alertname: TenureHitRatioFell
        eval_time: 150m
        exp_alerts:
          - exp_labels: {severity: warning, job: bad}
            exp_annotations: {summary: The hit ratio is more than 20 points below its six-hour average.}

  - name: a hit ratio that falls after an idle spell
    interval: 1m
    input_series:
      - {series: 'tenure_requests_total{job="bad", result="hit"}', values: 0+0x9 0+600x120 72000+0x30}
      - {series: 'tenure_requests_total{job="bad", result="miss"}', values: 0+0x9 0+120x151}
    alert_rule_test:
      - {alertname: TenureHitRatioFell, eval_time: 140m}
      - alertname: TenureHitRatioFell
        eval_time: 160m
        exp_alerts:
          - exp_labels: {severity: warning, job: bad}
            exp_annotations: {summary: The hit ratio is more than 20 points below its six-hour average.}

  - name: lasting trouble at an origin counts and a burst does not
    interval: 1m
    input_series:
      - {series: 'tenure_origin_queue_rejections_total{origin="bad", reason="timeout"}', values: 0+5x15}
      - {series: 'tenure_origin_queue_rejections_total{origin="good", reason="full"}', values: 0 90+0x14}
      - {series: 'tenure_origin_resting_servers{origin="bad"}', values: 1+0x15}
      - {series: 'tenure_origin_resting_servers{origin="good"}', values: 0+0x13 1 1}
      - {series: 'tenure_stale_responses_total{job="bad", reason="unreachable"}', values: 0+5x15}
      - {series: 'tenure_stale_responses_total{job="good", reason="while_revalidating"}', values: 0+5x15}
    alert_rule_test:
      - alertname: TenureServingStale
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, job: bad, reason: unreachable}
            exp_annotations: {summary: "Clients get stale responses because an origin is in trouble: unreachable."}
      - alertname: TenureOriginOverloaded
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, origin: bad}
            exp_annotations: {summary: Requests for bad get 503 because its queue is full or too slow.}
      - alertname: TenureOriginServerResting
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, origin: bad}
            exp_annotations: {summary: "A server of bad keeps failing, and is tried last."}

  - name: slow hits count and slow misses do not
    interval: 1m
    input_series:
      - {series: 'tenure_first_byte_seconds_bucket{instance="bad", result="hit", le="0.1"}', values: 0+90x15}
      - {series: 'tenure_first_byte_seconds_bucket{instance="bad", result="hit", le="+Inf"}', values: 0+100x15}
      - {series: 'tenure_first_byte_seconds_bucket{instance="good", result="hit", le="0.001"}', values: 0+100x15}
      - {series: 'tenure_first_byte_seconds_bucket{instance="good", result="hit", le="+Inf"}', values: 0+100x15}
      - {series: 'tenure_first_byte_seconds_bucket{instance="good", result="miss", le="0.1"}', values: 0+0x15}
      - {series: 'tenure_first_byte_seconds_bucket{instance="good", result="miss", le="+Inf"}', values: 0+100x15}
    alert_rule_test:
      - alertname: TenureSlowHits
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, result: hit}
            exp_annotations: {summary: "On bad, one hit in a hundred takes over 50 ms to start."}

  - name: faults that go on, beside faults of long ago
    interval: 1m
    input_series:
      - {series: 'tenure_connections_refused_total{instance="bad"}', values: 0+1x20}
      - {series: 'tenure_connections_refused_total{instance="good"}', values: 7+0x20}
      - {series: 'tenure_checkpoints_total{instance="bad", outcome="failed"}', values: 0+1x20}
      - {series: 'tenure_checkpoints_total{instance="good", outcome="failed"}', values: 0 1+0x19}
      - {series: 'tenure_reloads_total{instance="bad", outcome="refused"}', values: 0+0x18 1 1}
      - {series: 'tenure_reloads_total{instance="good", outcome="refused"}', values: 0 1+0x19}
    alert_rule_test:
      - alertname: TenureRefusingConnections
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations: {summary: "bad is at limits.connections, or out of file descriptors."}
      - alertname: TenureCheckpointsFailing
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, outcome: failed}
            exp_annotations: {summary: "bad cannot write checkpoints, and would start colder after a reboot."}
      - alertname: TenureReloadRefused
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, outcome: refused}
            exp_annotations: {summary: bad refused new settings and keeps the old ones. Its log says why.}

  - name: a device that decays and fails, beside one that only stalls
    interval: 1m
    input_series:
      - {series: 'tenure_device_up{instance="bad", device="/d"}', values: 1+0x18 0 0}
      - {series: 'tenure_device_checksum_failures_total{instance="bad", device="/d"}', values: 0+1x20}
      - {series: 'tenure_device_errors_total{instance="bad", device="/d"}', values: 0+0x20}
      - {series: 'tenure_device_up{instance="good", device="/d"}', values: 1+0x19 0}
      - {series: 'tenure_device_checksum_failures_total{instance="good", device="/d"}', values: 0 2+0x19}
      - {series: 'tenure_device_errors_total{instance="good", device="/d"}', values: 0+0x20}
    alert_rule_test:
      - alertname: TenureDeviceRetired
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, device: /d}
            exp_annotations: {summary: bad has stopped using /d.}
      - alertname: TenureDeviceDamaged
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad, device: /d}
            exp_annotations: {summary: /d on bad fails transfers or returns damaged records.}

  - name: lasting wear counts and a first fill does not
    interval: 5m
    input_series:
      - {series: 'tenure_device_written_bytes_total{instance="bad"}', values: 0+20x156}
      - {series: 'tenure_capacity_bytes{instance="bad"}', values: 1000+0x156}
      - {series: 'tenure_device_written_bytes_total{instance="good"}', values: 0+0x146 100+100x9}
      - {series: 'tenure_capacity_bytes{instance="good"}', values: 1000+0x156}
    alert_rule_test:
      - alertname: TenureWearingFlash
        eval_time: 13h
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations: {summary: bad writes its capacity over three times a day. Set storage.write_budget.}

  - name: a full index counts only beside a disk that is not
    interval: 5m
    input_series:
      - {series: 'tenure_entries{instance="bad"}', values: 99+0x13}
      - {series: 'tenure_entry_slots{instance="bad"}', values: 100+0x13}
      - {series: 'tenure_used_bytes{instance="bad"}', values: 30+0x13}
      - {series: 'tenure_capacity_bytes{instance="bad"}', values: 100+0x13}
      - {series: 'tenure_entries{instance="good"}', values: 99+0x13}
      - {series: 'tenure_entry_slots{instance="good"}', values: 100+0x13}
      - {series: 'tenure_used_bytes{instance="good"}', values: 95+0x13}
      - {series: 'tenure_capacity_bytes{instance="good"}', values: 100+0x13}
    alert_rule_test:
      - alertname: TenureIndexTooSmall
        eval_time: 65m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations: {summary: "On bad, the index is full before the disk. Lower storage.average_entry_size."}

  - name: a sweeper that stays behind, beside one that has just been given work
    interval: 5m
    input_series:
      - {series: 'tenure_journal_fill_ratio{instance="bad"}', values: 1+0x13}
      - {series: 'tenure_journal_fill_ratio{instance="good"}', values: 0+0x12 1}
      - {series: 'tenure_journal_waiting_purges{instance="bad"}', values: 9+0x13}
      - {series: 'tenure_journal_waiting_purges{instance="good"}', values: 0+0x12 9}
      - {series: 'tenure_sweeper_lag_seconds{instance="bad"}', values: 90000+300x13}
      - {series: 'tenure_sweeper_lag_seconds{instance="good"}', values: 0+300x13}
      - {series: 'tenure_dead_bytes{instance="bad"}', values: 40+0x13}
      - {series: 'tenure_dead_bytes{instance="good"}', values: 0+0x12 90}
      - {series: 'tenure_capacity_bytes{instance="bad", partition="default"}', values: 100+0x13}
      - {series: 'tenure_capacity_bytes{instance="good", partition="default"}', values: 100+0x13}
    alert_rule_test:
      - alertname: TenureJournalFilling
        eval_time: 65m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations: {summary: "On bad, purges arrive faster than the sweeper applies them."}
      - alertname: TenurePurgesWaiting
        eval_time: 65m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations: {summary: "On bad, purges wait for room in the journal."}
      - alertname: TenureSweeperStuck
        eval_time: 65m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations: {summary: "On bad, the sweeper has finished no pass for a day."}
      - alertname: TenureMuchDeadContent
        eval_time: 65m
        exp_alerts:
          - exp_labels: {severity: warning, instance: bad}
            exp_annotations: {summary: "On bad, dead content takes over a quarter of the cache."}
