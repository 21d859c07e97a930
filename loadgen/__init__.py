"""Traffic, a synthetic backend and benchmarks, for trying the scheduler."""
