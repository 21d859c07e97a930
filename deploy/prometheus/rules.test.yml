rule_files: [rules.yml]
evaluation_interval: 1m
tests:
  # One line in every kind of trouble, and one in none.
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

  # Schedulers that die, vanish or never start, beside a replica that was replaced and another program.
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
