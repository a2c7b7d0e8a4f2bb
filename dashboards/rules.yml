# Prometheus rules for tenure. TenureDown expects the scrape job to be named `tenure`.
# The tests are in rules.test.yml: promtool test rules dashboards/rules.test.yml

groups:
  - name: tenure
    rules:
      - record: job:tenure_requests:rate5m
        expr: sum by (job) (rate(tenure_requests_total[5m]))

      - record: job:tenure_hits_per_request:ratio_rate5m
        expr: sum by (job) (rate(tenure_requests_total{result=~"hit|stale"}[5m])) / job:tenure_requests:rate5m

      - record: job:tenure_errors_per_request:ratio_rate5m
        expr: sum by (job) (rate(tenure_requests_total{result="error"}[5m])) / job:tenure_requests:rate5m

      - record: job:tenure_cached_bytes_per_byte:ratio_rate5m
        expr: |
          sum by (job) (rate(tenure_response_bytes_total{source!="origin"}[5m]))
            / sum by (job) (rate(tenure_response_bytes_total[5m]))

      - record: job:tenure_origin_offload:ratio_rate5m
        expr: |
          1 - sum by (job) (rate(tenure_origin_bytes_total[5m]))
            / sum by (job) (rate(tenure_response_bytes_total[5m]))

      - record: instance_result:tenure_first_byte_seconds:p99_rate5m
        expr: |
          histogram_quantile(0.99, sum by (job, instance, result, le) (rate(tenure_first_byte_seconds_bucket[5m])))

      - record: instance:tenure_capacity_writes_per_day:rate1h
        expr: |
          86400 * sum by (job, instance) (rate(tenure_device_written_bytes_total[1h]))
            / sum by (job, instance) (tenure_capacity_bytes)

      - alert: TenureDown
        expr: up{job="tenure"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer scrapes."

      # Below one request a second, a few stray requests would make the ratio.
      - alert: TenureFailingRequests
        expr: job:tenure_errors_per_request:ratio_rate5m > 0.05 and job:tenure_requests:rate5m > 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value | humanizePercentage }} of requests get an error from the proxy itself."

      - alert: TenureOriginFailing
        expr: |
          sum by (job, origin) (rate(tenure_origin_errors_total[5m]))
            / sum by (job, origin) (rate(tenure_origin_requests_total[5m])) > 0.1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of requests to {{ $labels.origin }} get no whole response."

      # An average of the recorded ratio would be NaN for six hours after an idle spell.
      - alert: TenureHitRatioFell
        expr: |
          sum by (job) (rate(tenure_requests_total{result=~"hit|stale"}[6h]))
            / sum by (job) (rate(tenure_requests_total[6h]))
            - job:tenure_hits_per_request:ratio_rate5m > 0.2
            and job:tenure_requests:rate5m > 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The hit ratio is more than 20 points below its six-hour average.

      - alert: TenureOriginOverloaded
        expr: sum by (job, origin) (rate(tenure_origin_queue_rejections_total[5m])) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Requests for {{ $labels.origin }} get 503 because its queue is full or too slow."

      - alert: TenureOriginServerResting
        expr: max by (job, origin) (tenure_origin_resting_servers) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A server of {{ $labels.origin }} keeps failing, and is tried last."

      - alert: TenureServingStale
        expr: sum by (job, reason) (rate(tenure_stale_responses_total{reason!="while_revalidating"}[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Clients get stale responses because an origin is in trouble: {{ $labels.reason }}."

      - alert: TenureSlowHits
        expr: instance_result:tenure_first_byte_seconds:p99_rate5m{result="hit"} > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "On {{ $labels.instance }}, one hit in a hundred takes over 50 ms to start."

      - alert: TenureRefusingConnections
        expr: rate(tenure_connections_refused_total[5m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is at limits.connections, or out of file descriptors."

      # The gauge is also 0 during a short stall.
      - alert: TenureDeviceRetired
        expr: tenure_device_up == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has stopped using {{ $labels.device }}."

      - alert: TenureDeviceDamaged
        expr: increase(tenure_device_checksum_failures_total[1h]) + increase(tenure_device_errors_total[1h]) > 10
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.device }} on {{ $labels.instance }} fails transfers or returns damaged records."

      - alert: TenureCheckpointsFailing
        expr: increase(tenure_checkpoints_total{outcome="failed"}[10m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot write checkpoints, and would start colder after a reboot."

      - alert: TenureJournalFilling
        expr: tenure_journal_fill_ratio > 0.8
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "On {{ $labels.instance }}, purges arrive faster than the sweeper applies them."

      - alert: TenurePurgesWaiting
        expr: tenure_journal_waiting_purges > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "On {{ $labels.instance }}, purges wait for room in the journal."

      - alert: TenureSweeperStuck
        expr: tenure_sweeper_lag_seconds > 86400
        labels: {severity: warning}
        annotations:
          summary: "On {{ $labels.instance }}, the sweeper has finished no pass for a day."

      - alert: TenureMuchDeadContent
        expr: tenure_dead_bytes / sum without (partition) (tenure_capacity_bytes) > 0.25
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "On {{ $labels.instance }}, dead content takes over a quarter of the cache."

      # Three drive writes a day is the usual rating of a mixed-use SSD.
      - alert: TenureWearingFlash
        expr: instance:tenure_capacity_writes_per_day:rate1h > 3
        for: 12h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} writes its capacity over three times a day. Set storage.write_budget."

      - alert: TenureIndexTooSmall
        expr: tenure_entries / tenure_entry_slots > 0.9 and tenure_used_bytes / tenure_capacity_bytes < 0.7
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "On {{ $labels.instance }}, the index is full before the disk. Lower storage.average_entry_size."

      - alert: TenureReloadRefused
        expr: increase(tenure_reloads_total{outcome="refused"}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused new settings and keeps the old ones. Its log says why."
