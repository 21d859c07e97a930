rule_files: [rules.yml]
evaluation_interval: 1m
# Without this, promtool evaluates the groups in a random order, and an alert may fire a step later.
group_eval_order: [nudge-figures, nudge-alerts]
tests:
  # One scheduler has every kind of problem, and the other has none.
  - interval: 1m
    input_series:
      - {series: 'nudge_backend_up{job="sick",backend="b",instance="1"}', values: 0x40}
      - {series: 'nudge_backend_up{job="sick",backend="b",instance="2"}', values: 1x40}
      - {series: 'nudge_backend_up{job="well",backend="b"}', values: 1x40}
      - {series: 'nudge_requests_total{job="sick",outcome="ok"}', values: 0+90x40}
      - {series: 'nudge_requests_total{job="sick",outcome="queue_full"}', values: 0+10x40}
      - {series: 'nudge_requests_total{job="well",outcome="ok"}', values: 0+999x40}
      - {series: 'nudge_requests_total{job="well",outcome="queue_full"}', values: 0+1x40}
      - {series: 'nudge_requests_total{job="sick",outcome="bad_gateway"}', values: 0+10x40}
      - {series: 'nudge_requests_total{job="well",outcome="bad_gateway"}', values: 0+1x40}
      - {series: 'nudge_line_held{job="sick"}', values: 1x40}
      - {series: 'nudge_line_held{job="well"}', values: 0x40}
      - {series: 'nudge_redis_up{job="sick"}', values: 0x40}
      - {series: 'nudge_redis_up{job="well"}', values: 1x40}
      - {series: 'nudge_slots{job="sick"}', values: 1x40}
      - {series: 'nudge_slots{job="well",instance="1"}', values: 1x40}
      - {series: 'nudge_slots{job="well",instance="2"}', values: 1x40}
      - {series: 'nudge_slot_seconds_total{job="sick"}', values: 0+60x40}
      - {series: 'nudge_slot_seconds_total{job="well",instance="1"}', values: 0+60x40}
      - {series: 'nudge_response_seconds_bucket{job="sick",le="2"}', values: 0+9x40}
      - {series: 'nudge_response_seconds_bucket{job="sick",le="+Inf"}', values: 0+9x40}
      - {series: 'nudge_response_seconds_bucket{job="well",le="1"}', values: 0+9x40}
      - {series: 'nudge_response_seconds_bucket{job="well",le="+Inf"}', values: 0+9x40}
      - {series: 'nudge_fcfs_shadow_response_seconds_bucket{job="sick",le="1"}', values: 0+9x40}
      - {series: 'nudge_fcfs_shadow_response_seconds_bucket{job="sick",le="+Inf"}', values: 0+9x40}
      - {series: 'nudge_fcfs_shadow_response_seconds_bucket{job="well",le="1"}', values: 0+9x40}
      - {series: 'nudge_fcfs_shadow_response_seconds_bucket{job="well",le="+Inf"}', values: 0+9x40}
      # Under a numeric --slots, the no-proxy histogram is exported and stays empty.
      - {series: 'nudge_direct_shadow_response_seconds_bucket{job="sick",le="1"}', values: 0x40}
      - {series: 'nudge_direct_shadow_response_seconds_bucket{job="sick",le="+Inf"}', values: 0x40}
      - {series: 'nudge_load{job="sick"}', values: 0.9x40}
    promql_expr_test:
      - expr: job:nudge_slots:load_5m{job="well"}
        eval_time: 10m
        exp_samples: [{labels: 'job:nudge_slots:load_5m{job="well"}', value: 0.5}]
      - expr: count by (job, alertname) (ALERTS{alertstate="firing"})
        eval_time: 40m
        exp_samples:
          - {labels: '{job="sick",alertname="NudgeBackendOut"}', value: 1}
          - {labels: '{job="sick",alertname="NudgeShedding"}', value: 1}
          - {labels: '{job="sick",alertname="NudgeSaturated"}', value: 1}
          - {labels: '{job="sick",alertname="NudgeLosingToFcfs"}', value: 1}
          - {labels: '{job="sick",alertname="NudgeRedisAway"}', value: 1}
          - {labels: '{job="sick",alertname="NudgeFailing"}', value: 1}
          - {labels: '{job="sick",alertname="NudgeLineHeld"}', value: 1}

  # Schedulers that die, vanish or never start fire. A replaced replica and another program do not.
  - interval: 1m
    input_series:
      - {series: 'nudge_slots{job="dead",instance="1"}', values: 1x5 stale}
      - {series: 'up{job="dead",instance="1"}', values: 1x5 0x15}
      - {series: 'nudge_slots{job="vanished",instance="1"}', values: 1x5 stale}
      - {series: 'up{job="vanished",instance="1"}', values: 1x5 stale}
      - {series: 'up{job="nudge",instance="1"}', values: 0x20}
      - {series: 'nudge_slots{job="replaced",instance="1"}', values: 1x5 stale}
      - {series: 'nudge_slots{job="replaced",instance="2"}', values: 1x20}
      - {series: 'up{job="replaced",instance="2"}', values: 1x20}
      - {series: 'up{job="other",instance="1"}', values: 0x20}
    promql_expr_test:
      - expr: count by (job, alertname) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples:
          - {labels: '{job="dead",alertname="NudgeDown"}', value: 1}
          - {labels: '{job="vanished",alertname="NudgeDown"}', value: 1}
          - {labels: '{job="nudge",alertname="NudgeDown"}', value: 1}

  # Every request times out.
  - interval: 1m
    input_series:
      - {series: 'nudge_requests_total{job="slow",outcome="request_timeout"}', values: 0+9x20}
    promql_expr_test:
      - expr: count by (job, alertname) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples: [{labels: '{job="slow",alertname="NudgeFailing"}', value: 1}]

  # Under --slots auto, more than the limit is running and FCFS has the better p99 in both jobs.
  # Only the one that is overloaded and loses to no proxy is in trouble.
  - interval: 1m
    input_series:
      - {series: 'nudge_slots{job="well"}', values: 1x40}
      - {series: 'nudge_slot_seconds_total{job="well"}', values: 0+120x40}
      - {series: 'nudge_load{job="well"}', values: 0.7x40}
      - {series: 'nudge_response_seconds_bucket{job="well",le="2"}', values: 0+9x40}
      - {series: 'nudge_response_seconds_bucket{job="well",le="+Inf"}', values: 0+9x40}
      - {series: 'nudge_fcfs_shadow_response_seconds_bucket{job="well",le="1"}', values: 0+9x40}
      - {series: 'nudge_fcfs_shadow_response_seconds_bucket{job="well",le="+Inf"}', values: 0+9x40}
      - {series: 'nudge_direct_shadow_response_seconds_bucket{job="well",le="4"}', values: 0+9x40}
      - {series: 'nudge_direct_shadow_response_seconds_bucket{job="well",le="+Inf"}', values: 0+9x40}
      - {series: 'nudge_slots{job="sick"}', values: 1x40}
      - {series: 'nudge_slot_seconds_total{job="sick"}', values: 0+120x40}
      - {series: 'nudge_load{job="sick"}', values: 1.2x40}
      - {series: 'nudge_effect_ratio{job="sick",source="predicted",figure="p99",bound="low"}', values: 1.5x40}
      - {series: 'nudge_response_seconds_bucket{job="sick",le="2"}', values: 0+9x40}
      - {series: 'nudge_response_seconds_bucket{job="sick",le="+Inf"}', values: 0+9x40}
      - {series: 'nudge_fcfs_shadow_response_seconds_bucket{job="sick",le="1"}', values: 0+9x40}
      - {series: 'nudge_fcfs_shadow_response_seconds_bucket{job="sick",le="+Inf"}', values: 0+9x40}
      - {series: 'nudge_direct_shadow_response_seconds_bucket{job="sick",le="1"}', values: 0+9x40}
      - {series: 'nudge_direct_shadow_response_seconds_bucket{job="sick",le="+Inf"}', values: 0+9x40}
    promql_expr_test:
      - expr: count by (job, alertname) (ALERTS{alertstate="firing"})
        eval_time: 40m
        exp_samples:
          - {labels: '{job="sick",alertname="NudgeSaturated"}', value: 1}
          - {labels: '{job="sick",alertname="NudgeLosingToNoProxy"}', value: 1}

  # After an hour of light traffic the backend stops responding, and 262 requests wait. No request
  # ends, so nothing counts as failed or rejected and the percentiles see nothing.
  - interval: 1m
    input_series:
      - {series: 'nudge_requests_total{job="stalled",outcome="ok"}', values: 0+60x60 3600x20}
      - {series: 'nudge_requests_total{job="stalled",outcome="queue_timeout"}', values: 0x81}
      - {series: 'nudge_response_seconds_bucket{job="stalled",le="1"}', values: 0+60x60 3600x20}
      - {series: 'nudge_response_seconds_bucket{job="stalled",le="+Inf"}', values: 0+60x60 3600x20}
      - {series: 'nudge_backend_up{job="stalled",backend="b"}', values: 1x81}
      - {series: 'nudge_slots{job="stalled"}', values: 1x81}
      - {series: 'nudge_slot_seconds_total{job="stalled"}', values: 0+8x60 540+60x4 788+8x15}
      - {series: 'nudge_load{job="stalled"}', values: 0.13x81}
      - {series: 'nudge_queue_depth{job="stalled"}', values: 0x60 262x4 0x15}
      - {series: 'nudge_oldest_wait_seconds{job="stalled"}', values: 0x60 25+60x4 0x15}
      - {series: 'nudge_state{job="stalled",instance="1"}', values: 0x60 2x4 0x15}
      - {series: 'nudge_state{job="stalled",instance="2"}', values: 0x81}
    alert_rule_test:
      - {eval_time: 60m, alertname: NudgeUnhealthy}
      - eval_time: 63m
        alertname: NudgeUnhealthy
        exp_alerts:
          - exp_labels: {job: stalled, severity: critical}
            exp_annotations:
              summary: The status page has been critical for 2 of the last 5 minutes. It says why.
              description: "Waiting now: 262. Longest wait: 2m 25s."
      - {eval_time: 70m, alertname: NudgeUnhealthy}

  # A verdict that keeps returning to critical fires. One short burst, a lasting warning and a
  # backlog of jobs, which may wait for any time, do not.
  - interval: 1m
    input_series:
      - {series: 'nudge_state{job="flapping"}', values: 2 0 2 0 2 0 2 0 2 0 2}
      - {series: 'nudge_state{job="burst"}', values: 0x7 2 0 0}
      - {series: 'nudge_state{job="warning"}', values: 1x10}
      - {series: 'nudge_state{job="jobs"}', values: 0x10}
      - {series: 'nudge_queue_depth{job="jobs"}', values: 262x10}
    promql_expr_test:
      - expr: count by (job, alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: '{job="flapping",alertname="NudgeUnhealthy"}', value: 1}]

  # Under --slots auto, both are overloaded: one with slots to spare, and one with quiet minutes.
  - interval: 1m
    input_series:
      - {series: 'nudge_slots{job="spare"}', values: 100x20}
      - {series: 'nudge_slot_seconds_total{job="spare"}', values: 0+600x20}
      - {series: 'nudge_load{job="spare"}', values: 1.5x20}
      - {series: 'nudge_slots{job="uneven"}', values: 1x20}
      - {series: 'nudge_slot_seconds_total{job="uneven"}', values: 0+60x20}
      - {series: 'nudge_load{job="uneven"}', values: 1x9 0.9 1x9}
      - {series: 'nudge_direct_shadow_response_seconds_bucket{job="uneven",le="1"}', values: 0+9x20}
      - {series: 'nudge_direct_shadow_response_seconds_bucket{job="uneven",le="+Inf"}', values: 0+9x20}
    promql_expr_test:
      - expr: count by (job, alertname) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {labels: '{job="spare",alertname="NudgeSaturated"}', value: 1}
          - {labels: '{job="uneven",alertname="NudgeSaturated"}', value: 1}

  # A tenth of the requests are rejected because they could not meet their deadlines.
  - interval: 1m
    input_series:
      - {series: 'nudge_requests_total{job="late",outcome="ok"}', values: 0+90x20}
      - {series: 'nudge_requests_total{job="late",outcome="late"}', values: 0+10x20}
    promql_expr_test:
      - expr: count by (job, alertname) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples: [{labels: '{job="late",alertname="NudgeShedding"}', value: 1}]

  # The lookups of one name fail for ten minutes, and those of another fail once.
  - interval: 1m
    input_series:
      - {series: 'nudge_discovery_failures_total{job="dns",name="broken"}', values: 0+12x10 120x10}
      - {series: 'nudge_discovery_failures_total{job="dns",name="once"}', values: 0x4 1x16}
    alert_rule_test:
      - {eval_time: 4m, alertname: NudgeLookupsFailing}
      - eval_time: 10m
        alertname: NudgeLookupsFailing
        exp_alerts:
          - exp_labels: {job: dns, name: broken, severity: warning}
            exp_annotations: {summary: A DNS name cannot be looked up. Its backends may be out of date.}
      - {eval_time: 15m, alertname: NudgeLookupsFailing}

  # A loss to no proxy needs an interval that shows it, and a measurement overrules a prediction.
  # During a backlog the two histograms hold different requests, and while observing nothing is held.
  - interval: 1m
    input_series:
      - {series: 'nudge_effect_ratio{job="measured",source="measured",figure="mean",bound="low"}', values: 1.2x40}
      - {series: 'nudge_effect_ratio{job="measured",source="predicted",figure="mean",bound="low"}', values: 0.8x40}
      - {series: 'nudge_effect_ratio{job="overruled",source="measured",figure="mean",bound="low"}', values: 0.9x40}
      - {series: 'nudge_effect_ratio{job="overruled",source="predicted",figure="mean",bound="low"}', values: 1.5x40}
      - {series: 'nudge_effect_ratio{job="unsure",source="predicted",figure="mean",bound="ratio"}', values: 1.5x40}
      - {series: 'nudge_effect_ratio{job="unsure",source="predicted",figure="mean",bound="low"}', values: 1.05x40}
      - {series: 'nudge_response_seconds_bucket{job="backlog",le="4"}', values: 0+9x40}
      - {series: 'nudge_response_seconds_bucket{job="backlog",le="+Inf"}', values: 0+9x40}
      - {series: 'nudge_direct_shadow_response_seconds_bucket{job="backlog",le="1"}', values: 0+9x40}
      - {series: 'nudge_direct_shadow_response_seconds_bucket{job="backlog",le="+Inf"}', values: 0+9x40}
      - {series: 'nudge_effect_ratio{job="observing",source="predicted",figure="mean",bound="low"}', values: 1.5x40}
      - {series: 'nudge_response_seconds_bucket{job="observing",le="4"}', values: 0+9x40}
      - {series: 'nudge_response_seconds_bucket{job="observing",le="+Inf"}', values: 0+9x40}
      - {series: 'nudge_fcfs_shadow_response_seconds_bucket{job="observing",le="1"}', values: 0+9x40}
      - {series: 'nudge_fcfs_shadow_response_seconds_bucket{job="observing",le="+Inf"}', values: 0+9x40}
      - {series: 'nudge_mode{job="observing",mode="observe"}', values: 1x40}
      - {series: 'nudge_mode{job="measured",mode="observe"}', values: 0x40}
    promql_expr_test:
      - expr: count by (job, alertname) (ALERTS{alertstate="firing"})
        eval_time: 40m
        exp_samples: [{labels: '{job="measured",alertname="NudgeLosingToNoProxy"}', value: 1}]

  # Most clients of one service give up. As many leave the other, but only after their streams began.
  # A third is overloaded before its capacity is known, so it reports no load.
  - interval: 1m
    input_series:
      - {series: 'nudge_requests_total{job="leaving",outcome="ok"}', values: 0+30x20}
      - {series: 'nudge_requests_total{job="leaving",outcome="cancelled"}', values: 0+70x20}
      - {series: 'nudge_response_seconds_count{job="leaving"}', values: 0+30x20}
      - {series: 'nudge_first_byte_seconds_count{job="leaving"}', values: 0+30x20}
      - {series: 'nudge_requests_total{job="streams",outcome="ok"}', values: 0+30x20}
      - {series: 'nudge_requests_total{job="streams",outcome="cancelled"}', values: 0+70x20}
      - {series: 'nudge_response_seconds_count{job="streams"}', values: 0+30x20}
      - {series: 'nudge_first_byte_seconds_count{job="streams"}', values: 0+100x20}
      - {series: 'nudge_advice{job="unknown",kind="overload"}', values: 1x20}
      - {series: 'nudge_advice{job="streams",kind="overload"}', values: 0x20}
    promql_expr_test:
      - expr: count by (job, alertname) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {labels: '{job="leaving",alertname="NudgeClientsGivingUp"}', value: 1}
          - {labels: '{job="unknown",alertname="NudgeSaturated"}', value: 1}

  # One service has failed jobs, and another a backlog. A third retried its failures at once.
  - interval: 1m
    input_series:
      - {series: 'nudge_jobs{job="failed",state="failed"}', values: 3x20}
      - {series: 'nudge_oldest_job_wait_seconds{job="backlog"}', values: 1200+60x20}
      - {series: 'nudge_jobs{job="mended",state="failed"}', values: 0x16 3 0x3}
      - {series: 'nudge_jobs{job="mended",state="succeeded"}', values: 900x20}
      - {series: 'nudge_oldest_job_wait_seconds{job="mended"}', values: 0+60x20}
    promql_expr_test:
      - expr: count by (job, alertname) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {labels: '{job="failed",alertname="NudgeJobsFailed"}', value: 1}
          - {labels: '{job="backlog",alertname="NudgeJobsWaiting"}', value: 1}
