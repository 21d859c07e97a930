import math

import numpy as np

from loadgen.studies.wsgi import print_comparison, report_traffic
from loadgen.traffic import Request


def answered(*latencies):
    return [Request(0, 0, None, latency=each, ok=not math.isnan(each)) for each in latencies]


def test_each_figure_is_compared_with_the_gunicorn_that_is_better_at_it(capsys):
    print_comparison({"ours": answered(1, 3), "a": answered(1, 7), "b": answered(6, 6)})
    assert "| 0.50 | 0.50 |" in capsys.readouterr().out


def test_an_unanswered_request_counts_against_its_side(capsys):
    print_comparison({"ours": answered(1, math.nan), "a": answered(5, 5)})
    table = capsys.readouterr().out
    assert "1 of 2" in table
    assert "| inf | inf |" in table


def test_the_traffic_is_seeded_and_has_rare_large_requests():
    first, second = (report_traffic(np.random.default_rng(1), 100, 50, 0.02, 40) for _ in range(2))
    assert [(r.due, r.path) for r in first] == [(r.due, r.path) for r in second]
    assert 0.01 < np.mean([request.size > 500 for request in first]) < 0.03
