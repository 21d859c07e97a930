# ruff: noqa: E501 - log lines are easier to read whole
"""The same requests in each program's format, and behind each container runtime's prefix."""

import gzip
import json
import subprocess
from datetime import UTC, datetime
from pathlib import Path

import pytest
from pytest import approx

from nudge_scheduler.analytic import InputError, read_trace
from nudge_scheduler.children import NUDGE
from tests.support.programs import program

LOGS = Path(__file__).parents[1] / "fixtures/logs"
EPOCH = 1710410400
REQUESTS = [(EPOCH, 1), (EPOCH + 3, 63), (EPOCH + 70, 2)]  # starts and sizes, in seconds


def at(seconds, form="%Y-%m-%dT%H:%M:%SZ"):
    return datetime.fromtimestamp(seconds, UTC).strftime(form)


def combined(seconds, tail):
    return (
        f'::1 - - [{at(seconds, "%d/%b/%Y:%H:%M:%S +0000")}] "GET /a HTTP/1.1" 200 5 "-" "c" {tail}'
    )


def span(t, size, kind=2):
    times = {"startTimeUnixNano": f"{t}000000000", "endTimeUnixNano": f"{t + size}000000000"}
    return {"name": "GET /a", "kind": kind, **times, "events": []}


def go(size):
    return f"{size // 60}m{size % 60}s" if size >= 60 else f"{size * 1000000}µs"


ROWS = {
    "gin": lambda t, s: f'[GIN] {at(t + s, "%Y/%m/%d - %H:%M:%S")} |\x1b[97;42m 200 \x1b[0m| {go(s):>13} |  ::1 | POST     "/a"',
    "gunicorn": lambda t, s: combined(t + s, f"{s}.000000"),
    "ingress": lambda t, s: combined(t + s, f"8 {s}.000 [web-80] [] {'[fd00::5]' if s > 1 else '192.0.2.5'}:80 470 {s}.000 200 ab"),
    "traefik": lambda t, s: combined(t, f'7 "a -> b" "http://b" {s}000ms'),
    "logfmt": lambda t, s: f'ts={at(t + s)} msg="a = b" path=/a duration={go(s)}',
    "heroku": lambda t, s: f'{at(t + s)} heroku[router]: method=GET path="/a" dyno=web.1 connect=1ms service={s}000ms',
    "google": lambda t, s: {"timestamp": at(t), "httpRequest": {"requestUrl": "https://h/a", "latency": f"{s}s"}},
    "api gateway": lambda t, s: {"requestTime": at(t, "%d/%b/%Y:%H:%M:%S +0000"), "integrationLatency": f"{s}000", "resourcePath": "/a"},
    "azure": lambda t, s: {"records": [{"time": at(t + s), "properties": {"serverResponseLatency": f"{s}.000", "requestUri": "/a"}}]},
    "cloudflare": lambda t, s: {"EdgeStartTimestamp": t * 10**9, "OriginResponseDurationMs": s * 1000, "ClientRequestURI": "/a"},
    "pino": lambda t, s: {"time": (t + s) * 1000, "req": {"url": "/a"}, "responseTime": s * 1000},
    "otlp": lambda t, s: {"resourceSpans": [{"scopeSpans": [{"scope": {}, "spans": [span(t, 1, kind=3), span(t, s)]}]}]},
    "k6 json": lambda t, s: {"metric": "http_req_duration", "data": {"time": at(t + s), "value": s * 1000, "tags": {"url": "/a"}}},
}  # fmt: skip
TABLES = {
    "iis": ("#Software: Microsoft IIS\n#Fields: date time cs-uri-stem time-taken", lambda t, s: f"{at(t + s, '%Y-%m-%d %H:%M:%S')} /a {s}000"),
    "cloudfront": ("#Fields: date time x-edge-location cs-uri-stem time-taken", lambda t, s: f"{at(t + s, '%Y-%m-%d%t%H:%M:%S')}\tX\t/a\t{s}"),
    "jmeter": ("timeStamp,elapsed,label,Latency", lambda t, s: f"{t}000,{s}000,/a,1"),
    "k6": ("metric_name,timestamp,metric_value,url", lambda t, s: f"http_reqs,{t + s},1,/a\nhttp_req_duration,{t + s},{s}000,/a"),
}  # fmt: skip
WRAPS = {
    "plain": lambda line: line,
    "compose": lambda line: f"web-1  | {line}",
    "cri": lambda line: f"2024-03-14T10:00:00.123456789Z stdout F {line}",
    "kubectl": lambda line: f"[pod/web-5d/app] {line}",
    "journald": lambda line: f"Mar 14 10:00:00 host app[7]: {line}",
    "json-file": lambda line: json.dumps({"log": line + "\n", "stream": "stdout", "time": "x"}),
}


def lines_of(name):
    if name in TABLES:
        header, row = TABLES[name]
        return "\n".join([header, *(row(*each) for each in REQUESTS)]).split("\n")
    rows = [ROWS[name](*each) for each in REQUESTS]
    noise = ["starting, with workers=2 and more=yes", '{"msg": "ready"}'] * 150
    return [*noise, *(row if isinstance(row, str) else json.dumps(row) for row in rows)]


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "log").write_text(text, "utf-8")
        return read_trace(tmp_path / "log", **options)

    return read


def assert_same(trace):
    assert (list(trace.arrivals), list(trace.sizes)) == (approx([0, 3, 70]), approx([1, 63, 2]))
    assert all(route.endswith("/a") for route in trace.routes)
    assert "bias" not in " ".join(trace.notes)


@pytest.mark.parametrize("wrap", WRAPS)
@pytest.mark.parametrize("name", [*ROWS, *TABLES])
def test_each_format_behind_each_prefix(read, name, wrap):
    assert_same(read("\n".join(map(WRAPS[wrap], lines_of(name)))))


@pytest.mark.parametrize("indent", [None, 2])
def test_an_export_may_be_one_array(read, indent):
    assert_same(read(json.dumps([ROWS["google"](*each) for each in REQUESTS], indent=indent)))


def test_an_export_may_hold_a_servers_lines(read):
    events = [{"message": ROWS["gunicorn"](*each), "timestamp": 1} for each in REQUESTS]
    assert_same(read(json.dumps({"events": events}, indent=1)))


@pytest.mark.parametrize("file", sorted(LOGS.glob("120/*")), ids=lambda file: file.name)
def test_samples_that_need_no_flag(file):
    trace = read_trace(file)
    mean, span = (25.66, 9624) if "ollama" in file.name else (0.1724, 68.74)
    assert (len(trace.sizes), trace.sizes.mean()) == (120, approx(mean, rel=1e-3))
    assert trace.arrivals[-1] == approx(span, abs=1)
    assert trace.routes
    assert ("2 backends" in " ".join(trace.notes)) == ("two_services" in file.name)


def test_a_weighted_size_does_not_settle_the_clocks_unit():
    sample = LOGS / "relative_ms.jsonl.gz", None, ["output_length:0.001"]
    with pytest.raises(InputError, match="--time-unit"):
        read_trace(*sample)
    assert read_trace(*sample, time_unit="ms").arrivals[-1] == approx(412.5, abs=0.1)


def test_naming_a_column_does_not_settle_its_unit_or_make_it_the_clock_too(read):
    with pytest.raises(InputError, match="--size-unit"):
        read("time_s,took\n0,0.5\n1,0.7", size_columns=["took"])
    with pytest.raises(InputError, match="both the time and the size"):
        read("time,path\n0.5,/a\n0.7,/b", size_columns=["time:s"])
    assert list(read("time,date\n0.5,10:00:00", size_columns=["time:s"]).sizes) == [0.5]


def test_fields_that_have_moved_are_not_misread(read):
    rows = [combined(EPOCH + n, f"{'a b' if n == 2 else 'a'} 470 0.250") for n in range(4)]
    trace = read("\n".join(rows))
    assert list(trace.sizes) == [0.25] * 3
    assert "may bias" in " ".join(trace.notes)


def test_skipped_rows_that_may_be_the_longest_are_pointed_out(read):
    assert "1 (50.0%) look like requests" in read("time_s,service_s\n0,1\n1,timeout").notes[2]


def test_a_long_cell_is_read_and_a_huge_line_is_skipped(read):
    trace = read(f"time_s,service_s,prompt\n0,1,{'x' * 200_000}\n{'1 ' * 10**6}\n2,3,y")
    assert (list(trace.sizes), "line 3" in trace.notes[1]) == ([1, 3], True)


@pytest.mark.slow
def test_a_gzip_that_grows_without_end_is_rejected_in_little_memory(tmp_path):
    (bomb := tmp_path / "log.gz").write_bytes(gzip.compress(bytes(1 << 24)) * 192)
    result = subprocess.run(
        [program("prlimit"), f"--data={2**29}", *NUDGE, "tune", "--trace", bomb],
        capture_output=True,
        text=True,
    )
    assert (result.returncode, "over 1 GiB" in result.stderr) == (2, True)
