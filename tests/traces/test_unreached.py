# ruff: noqa: E501 - log lines are easier to read whole
"""Each log has a request of 1 s, one that never reached the backend, and a timeout of 9 s."""

import json

import pytest
from pytest import approx

from nudge_scheduler.analytic import InputError, read_trace

EPOCH = 1710410400
JMETER = "timeStamp,elapsed,label,responseCode,responseMessage"
K6 = "metric_name,timestamp,metric_value,error_code,status"
CLIENT = '::1 - - [14/Mar/2024:10:00:{}0 +0000] "GET /a HTTP/1.1" '


def text(form, *rests, header=""):
    return "\n".join([header, *(form.format(n) + rest for n, rest in enumerate(rests))])


def records(clock, names, *rows):
    each = (dict(zip(names.split(), row, strict=True)) for row in rows)
    return "\n".join(json.dumps({clock: EPOCH + 10 * n, **row}) for n, row in enumerate(each))


def jmeter(exception, message):
    failed = "/a,Non HTTP response code: {},Non HTTP response message: {}".format
    timeout = failed("java.net.SocketTimeoutException", "Read timed out")
    rows = "1000,/a,200,OK", f"2000,{failed(exception, message)}", f"9000,{timeout}"
    return text("17104104{}0000,", *rows, header=JMETER)


def k6(failure):
    return text("http_req_duration,17104104{}0,", "1000,,200", failure, "9000,1050,0", header=K6)


def haproxy(failure):
    rests = "a 0/0/0/1000/1000 200", failure, "a 0/0/0/9000/9000 500"
    rests = (f'{rest} 9 - - ---- 1/1/1/1/0 0/0 "GET /a HTTP/1.1"' for rest in rests)
    return text("[14/Mar/2024:10:00:{}0.000] in web/", *rests)


LOGS = {
    "jmeter, refused": jmeter("org.apache.http.conn.HttpHostConnectException", "Connection refused"),
    "jmeter, no host": jmeter("java.net.UnknownHostException", "a"),
    "jmeter, reset": jmeter("java.net.SocketException", "Connection reset"),
    "jmeter, connect timeout": jmeter("java.net.SocketTimeoutException", "connect timed out"),
    "k6, refused": k6("0,1212,0"),
    "k6, timeout while connecting": k6("0,1050,0"),
    "k6 json": records("n", "metric data", *(("http_req_duration", {"time": EPOCH + ms, "value": ms, "tags": {"status": status}}) for ms, status in [(1000, "200"), (0, "0"), (9000, "0")])),
    "nginx, refused": text(CLIENT, '200 5 "-" "c" urt=1.000', '502 5 "-" "c" urt=0.001', '502 5 "-" "c" urt=9.000'),
    "nginx, connect timeout": text(CLIENT, '200 5 "-" "c" uct=0.000 urt=1.000', '504 5 "-" "c" uct=- urt=60.000', '504 5 "-" "c" uct=0.001 urt=9.000'),
    "nginx json, cached": records("msec", "request_time upstream_cache_status", (1, "MISS"), (0.002, "HIT"), (9, "")),
    "haproxy, its own page": haproxy("<STATS> 0/0/0/0/1 200"),
    "haproxy, refused": haproxy("a 0/0/-1/-1/3000 503"),
    "envoy": text('[2024-03-14T10:00:{}0.000Z] "GET /a HTTP/1.1" ', '200 - 0 5 1000 1000 "-"', '503 URX,UF 0 5 30 - "-"', '500 - 0 5 9000 9000 "-"'),
    "envoy json": records("start_time", "duration response_flags", (1000, "-"), (5000, "UF"), (9000, "UT")),
    "traefik": text(CLIENT, '200 5 "-" "c" 1 "a" "http://b" 1000ms', '404 5 "-" "c" 2 "-" "-" 0ms', '504 5 "-" "c" 3 "a" "http://b" 9000ms'),
    "traefik json": records("StartUTC", "Duration OriginDuration", (10**9, 10**9), (5000, 0), (9 * 10**9, 9 * 10**9)),
    "caddy": records("ts", "request.uri duration status", ("/a", 1, 200), ("/a", 0.001, 502), ("/a", 9, 502)),
    "alb": text("http 2024-03-14T10:00:{}0.5Z lb a:1 ", *(f'{rest} 1 1 "GET /a HTTP/1.1"' for rest in ("b:1 0.001 1.000 0.000 200 200", "- -1 -1 -1 503 -", "b:1 0.001 9.000 0.000 500 500"))),
    "heroku": text("2024-03-14T10:00:{}0Z heroku[router]: dyno=web.1 connect=1ms ", "service=1000ms", "code=H21 service=0ms", "code=H12 service=9000ms"),
    "cloudfront": text("2024-03-14 10:00:{}0 X ", "Miss 1", "Hit 0.002", "Error 9", header="#Fields: date time x-edge-location x-edge-result-type time-taken"),
    "api gateway": records("requestTimeEpoch", "responseLatency integrationStatus", (1000, "200"), (2, "-"), (9000, "504")),
    "google": records("timestamp", "httpRequest", ({"latency": "1s"},), ({"latency": "0.002s", "cacheHit": True},), ({"latency": "9s"},)),
    "azure": records("time", "properties", *(({"serverResponseLatency": s, "serverRouted": to, "httpStatus": 200},) for s, to in [(1, "b"), (0, ""), (9, "b")])),
    "cloudflare": records("EdgeStartTimestamp", "OriginResponseDurationMs", (1000,), (0,), (9000,)),
    "our own": records("arrival", "service_s size_class outcome", (1, "small", "ok"), (0.001, "small", "bad_gateway"), (9, "large", "request_timeout")),
}  # fmt: skip


@pytest.mark.parametrize("name", LOGS)
def test_a_request_that_never_reached_the_backend_is_not_work(tmp_path, name):
    (log := tmp_path / "log").write_text(LOGS[name])
    trace = read_trace(log)
    assert list(trace.sizes) == approx([1, 9])
    notes = " ".join(trace.notes)
    assert "Left out 1 request (33.3%) that never reached the backend" in notes
    assert "Skipped" not in notes and "bias" not in notes


def test_a_quick_502_that_the_backend_logged_itself_is_work(tmp_path):
    (log := tmp_path / "log").write_text(text(CLIENT, '502 5 "-" "c" 0.002000'))
    assert list(read_trace(log).sizes) == [0.002]


def test_a_log_of_nothing_but_failed_connections_says_so(tmp_path):
    header, _, failure, _ = LOGS["jmeter, refused"].split("\n")
    (log := tmp_path / "log").write_text(f"{header}\n{failure}")
    with pytest.raises(InputError, match="only requests that never reached the backend"):
        read_trace(log)
