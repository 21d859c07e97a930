# In Kubernetes, one job may scrape every annotated pod, so the namespace also tells services apart.
groups:
  - name: nudge-figures
    rules:
      - record: job:nudge_response_seconds:p99_5m
        expr: histogram_quantile(0.99, sum by (job, namespace, le) (rate(nudge_response_seconds_bucket[5m])))
      - record: job:nudge_fcfs_shadow_response_seconds:p99_5m
        expr: histogram_quantile(0.99, sum by (job, namespace, le) (rate(nudge_fcfs_shadow_response_seconds_bucket[5m])))
      # This series exists only while the scheduler has a no-proxy estimate, which needs --slots auto.
      - record: job:nudge_direct_shadow_response_seconds:p99_5m
        expr: histogram_quantile(0.99, sum by (job, namespace, le) (rate(nudge_direct_shadow_response_seconds_bucket[5m]))) >= 0
      # Under --slots auto this can exceed 1, because small requests run beside large ones.
      - record: job:nudge_slots:load_5m
        expr: sum by (job, namespace) (rate(nudge_slot_seconds_total[5m])) / sum by (job, namespace) (nudge_slots)
      # The offered load includes requests that are still waiting or were rejected.
      - record: job:nudge_load:avg_5m
        expr: avg_over_time(max by (job, namespace) (nudge_load)[5m:15s])
      - record: job:nudge_requests:shed_share_5m
        expr: |
          sum by (job, namespace) (rate(nudge_requests_total{outcome=~"queue_full|queue_timeout|late|no_backend|unavailable"}[5m]))
          / sum by (job, namespace) (rate(nudge_requests_total[5m]))
      - record: job:nudge_requests:failed_share_5m
        expr: |
          sum by (job, namespace) (rate(nudge_requests_total{outcome=~"bad_gateway|request_timeout|backend_error"}[5m]))
          / sum by (job, namespace) (rate(nudge_requests_total[5m]))
      # A client that leaves a stream is counted as cancelled too, but it has had a first byte.
      - record: job:nudge_requests:gave_up_share_5m
        expr: |
          (
            sum by (job, namespace) (rate(nudge_requests_total{outcome="cancelled"}[5m]))
            - sum by (job, namespace) (rate(nudge_first_byte_seconds_count[5m]) - rate(nudge_response_seconds_count[5m]))
          ) / sum by (job, namespace) (rate(nudge_requests_total[5m]))

  - name: nudge-alerts
    rules:
      # Other programs may share the job. A target is ours if its job or its app label says so, or if
      # it has lately had our metrics. The last clause finds a service whose targets have all vanished.
      - alert: NudgeDown
        expr: |
          up{job=~".*nudge.*"} == 0
          or up{app="nudge"} == 0
          or (up == 0 and on (job, instance, pod) max_over_time(nudge_slots[1d]))
          or on (job, namespace) (
            max by (job, namespace) (max_over_time(nudge_slots[1d])) unless on (job, namespace) nudge_slots
          )
        for: 1m
        labels: {severity: critical}
        annotations: {summary: A scheduler cannot be scraped.}
      # The alerts on shares and percentiles see only requests that have ended. The status page's
      # verdict also sees those that are still waiting or stuck at a backend. It can change every
      # few seconds, and each change would reset a `for` clause, so this counts 15 s steps instead.
      - alert: NudgeUnhealthy
        expr: count_over_time((max by (job, namespace) (nudge_state) == 2)[5m:15s]) >= 8
        labels: {severity: critical}
        annotations:
          summary: The status page has been critical for 2 of the last 5 minutes. It says why.
          description: >-
            Waiting now:
            {{ with printf "sum(nudge_queue_depth{job=%q,namespace=%q})" $labels.job $labels.namespace | query }}{{ . | first | value }}{{ end }}.
            Longest wait:
            {{ with printf "max(nudge_oldest_wait_seconds{job=%q,namespace=%q})" $labels.job $labels.namespace | query }}{{ . | first | value | humanizeDuration }}{{ end }}.
      - alert: NudgeFailing
        expr: job:nudge_requests:failed_share_5m > 0.05
        for: 5m
        labels: {severity: critical}
        annotations: {summary: Over 5% of requests fail or time out at the backend.}
      - alert: NudgeClientsGivingUp
        expr: job:nudge_requests:gave_up_share_5m > 0.2
        for: 5m
        labels: {severity: critical}
        annotations: {summary: Over 20% of clients disconnect before they get a response.}
      - alert: NudgeLineHeld
        expr: max by (job, namespace) (nudge_line_held) == 1
        for: 5m
        labels: {severity: critical}
        annotations: {summary: The circuit breaker is open because every backend keeps failing.}
      - alert: NudgeBackendOut
        expr: min by (job, namespace, backend) (nudge_backend_up) == 0
        for: 2m
        labels: {severity: warning}
        annotations: {summary: A backend gets no requests.}
      - alert: NudgeLookupsFailing
        expr: sum by (job, namespace, name) (rate(nudge_discovery_failures_total[3m])) > 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: A DNS name cannot be looked up. Its backends may be out of date.}
      # A count that old failures leave as new ones enter may not rise, so any failed job is reported.
      - alert: NudgeJobsFailed
        expr: max by (job, namespace, state) (nudge_jobs{state=~"failed|expired"}) > 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $value }} jobs have {{ $labels.state }}. Retry them before --result-ttl passes, or delete them."}
      - alert: NudgeJobsWaiting
        expr: max by (job, namespace) (nudge_oldest_job_wait_seconds) > 1800
        for: 5m
        labels: {severity: warning}
        annotations: {summary: A job has waited for over half an hour.}
      - alert: NudgeRedisAway
        expr: min by (job, namespace) (nudge_redis_up) == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: A replica cannot reach Redis. It accepts no jobs and the shared limit may be exceeded.}
      - alert: NudgeShedding
        expr: job:nudge_requests:shed_share_5m > 0.01
        for: 5m
        labels: {severity: critical}
        annotations: {summary: Over 1% of requests are rejected or time out waiting.}
      # Under --slots auto, full slots are normal and free slots do not rule out an overload, so the
      # offered load decides. It is averaged so that one quiet minute does not reset the alert. While
      # the load is not known, the overload advice stands in for it.
      - alert: NudgeSaturated
        expr: |
          job:nudge_load:avg_5m > 1
          or avg_over_time(max by (job, namespace) (nudge_advice{kind="overload"})[5m:15s]) > 0.5
          or job:nudge_slots:load_5m > 0.95
          unless on (job, namespace) (job:nudge_direct_shadow_response_seconds:p99_5m and on (job, namespace) job:nudge_load:avg_5m <= 0.95)
        for: 15m
        labels: {severity: warning}
        annotations: {summary: The backends are at or over capacity. Add capacity or send fewer requests.}
      # The low end of the 95% interval must show a loss. As on the status page, a measurement comes
      # ahead of a prediction. While observing, nothing is held, so nothing can be lost.
      - alert: NudgeLosingToNoProxy
        expr: |
          max by (job, namespace, figure) (
            nudge_effect_ratio{source="measured", bound="low"}
            or on (job, namespace) nudge_effect_ratio{source="predicted", bound="low"}
          ) > 1.1
          unless on (job, namespace) nudge_mode{mode="observe"} == 1
        for: 30m
        labels: {severity: warning}
        annotations: {summary: "Enforcing makes the {{ $labels.figure }} response time over 10% worse than with nothing held."}
      # This is silent while there is a comparison with no proxy, because that is then the baseline.
      - alert: NudgeLosingToFcfs
        expr: |
          job:nudge_response_seconds:p99_5m > 1.1 * job:nudge_fcfs_shadow_response_seconds:p99_5m
          unless on (job, namespace) job:nudge_direct_shadow_response_seconds:p99_5m
          unless on (job, namespace) nudge_mode{mode="observe"} == 1
        for: 30m
        labels: {severity: warning}
        annotations: {summary: p99 is over 10% worse than under FCFS. Run nudge tune.}
