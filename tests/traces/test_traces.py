# ruff: noqa: E501 - log lines are easier to read whole
import bz2
import gzip
import json
import lzma
import re

import numpy as np
import pytest
from pytest import approx
from xopen import xopen

from nudge_scheduler.analytic import InputError, Workload, read_trace
from nudge_scheduler.analytic.simulation.kernels import serve_in_order

CLEAN = "time,service_s,note\n2024-03-01 23:59:58.5,0.25,é\n2024-03-02 00:00:00.0,1.5,b\n"


@pytest.fixture
def read(tmp_path):
    def read(content, *arguments, **options):
        path = tmp_path / "log"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_trace(path, *arguments, **options)

    return read


def lines(*records):
    return "\n".join(map(json.dumps, records))


def nginx(end, tail):
    return f'::1 - - [01/Mar/2024:10:00:0{end} +0100] "GET /a HTTP/1.1" 200 5 "-" "a \\"b\\" 1.000" {tail}\n'


# Each holds a request of 0.25 s and, 1.5 s after its arrival, one of 1.5 s.
SAME = {
    "clean": CLEAN,
    "gzip": gzip.compress(CLEAN.encode()),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "truncated in place": "\0" * 100 + CLEAN,
    "row of units": "time,latency,note\ns,ms,text\n0,250,a\n1.5,1500,b",
    "row of units, under a title": "Report;March\n\ntime;latency;n\n[ms];[µs];\n0;250000;1\n1500;1500000;2",
    "row of one unit": "time,latency\n,(ms)\n10:00:00,250\n10:00:01.5,1500",
    "row of types": "time_s,latency_ms\nfloat,int\n0,250\n1.5,1500",
    "zone names": "time,latency_ms\nFri Mar 01 2024 14:00:00 PST,250\nFri Mar 01 2024 15:00:01.5 GMT+0100,1500",
    "old mac": CLEAN.replace("\n", "\r"),
    "tsv": CLEAN.replace(",", "\t"),
    "european": CLEAN.replace(",", ";").replace(".", ","),
    "title and blanks": "Report, March\n\n" + CLEAN.replace("\n", "\n,,\n\n"),
    "header case": CLEAN.replace("time,service_s", " TIME ,Service (s)"),
    "out of order": "arrival,size_s\n11.5,1.5\n10,0.25",
    "units in values": "timestamp,duration\n1709337598500,250ms\n1709337600000,1.5s",
    "start and end": "start_time,end_time\n10:00:00,10:00:00.25\n10:00:01.5,10:00:03",
    "across midnight": "start_time,end_time\n23:59:59.75,00:00:00\n00:00:01.25,00:00:02.75",
    "ragged": "time,service_s,backend\n0,0.25,a\n1.5,1.5",
    "haproxy, own format": '[01/Mar/2024:10:00:00.000] in web/a 0/0/0/250/250 "GET /a HTTP/1.1" 200\n'
    '[01/Mar/2024:10:00:01.500] in web/a 0/0/0/9/1500 "GET /a HTTP/1.1" 200',
    "size beside latency": "arrival_s,size_s,latency_s\n0,0.25,9\n1.5,1.5,9",
    "thousands": 'time,service_us\n0.0,"250,000"\n1.5,"1,500,000"',
    "us dates": "time,latency_ms\n3/13/24 11:59:58.5 PM,250\n3/14/24 12:00:00 AM,1500",
    "named months": "time,latency_ms\n1 March 2024 23:59:58.5,250\n2 Mar 2024 01:00:00 +01:00,1500",
    "date apart": "date,time,latency_ms\n31.03.2024,23:59:58.5,250\n01.04.2024,00:00:00,1500",
    "no date": "time,latency_ms\n23:59:58.5,250\n00:00:00,1500",
    "nginx": nginx(1, "1.000 0.250") + nginx(2, "0.000 -") + nginx(4, "2.500 0.500, 1.000"),
    "nginx websocket": nginx(1, "1.000 0.250")
    + nginx(3, "999.000 999.000").replace(" 200 ", " 101 ")
    + nginx(4, "2.500 1.500"),
    "nginx reversed": nginx(1, '"-" 0.250 1.000 .') + nginx(4, '"-" - : 1.500 2.500 .'),
    "nginx labelled": nginx(1, 'rt=1.000 uct="0.001" urt="0.250"')
    + nginx(4, 'rt=2.500 uct="-, 0.001" urt="-, 1.500"'),
    "ingress-nginx": nginx(1, "80 1.000 [web-80] [] 192.0.2.1:80 5 0.250 200 ab12")
    + nginx(4, "80 2.500 [web-80] [] 192.0.2.1:80, 192.0.2.2:80 0, 5 0.500, 1.000 502, 200 cd34"),
    "haproxy": "\n".join(
        f'Mar  1 10:00:09 lb haproxy[7]: ::1:5 [01/Mar/2024:10:00:0{start}] in web/a {timers} 200 9 - - ---- 1/1/1/1/0 0/0 "GET /a HTTP/1.1"'
        for start, timers in [
            ("1.500", "1/40/2/900/1543"),
            ("0.000", "0/0/0/250/250"),
            ("3.000", "0/9/-1/-1/9"),
        ]
    ),
    "envoy": '[2024-03-01T10:00:00.000Z] "GET /a HTTP/1.1" 200 - 0 5 300 250 "-" "curl" "id" "h" "u"\n'
    '[2024-03-01T10:00:01.500Z] "GET /a HTTP/2" 200 - via_upstream - "-" 0 5 1900 1500 "-" "c"',
    "envoy json": lines(
        {"start_time": "2024-03-01T10:00:00Z", "duration": 300, "upstream_service_time": "250"},
        {"start_time": "2024-03-01T10:00:01.5Z", "duration": 1900, "upstream_service_time": "1500"},
    ),
    "caddy": lines(
        {"ts": 1709287100, "msg": "serving initial configuration"},
        {"ts": 1709287200.25, "request": {"uri": "/a"}, "duration": 0.25, "size": 5},
        {"ts": 1709287203, "request": {"uri": "/a"}, "duration": 1.5, "size": 5},
    ),
    "traefik json": lines(
        {
            "StartUTC": "2024-03-01T10:00:00.000000001Z",
            "Duration": 3e8,
            "OriginDuration": 250000000,
            "time": "x",
        },
        {
            "StartUTC": "2024-03-01T10:00:01.5Z",
            "Duration": 19e8,
            "OriginDuration": 1500000000,
            "time": "x",
        },
    ),
    "alb": "\n".join(
        f'https 2024-03-01T10:00:0{end}Z app/lb/50 192.0.2.1:2 192.0.2.2:80 0.000 {time} 0.000 200 200 34 366 "GET https://example.com:443/a HTTP/1.1" "curl"'
        for end, time in [("0.250000", "0.250"), ("1.000000", "-1"), ("3.000000", "1.500")]
    ),
}


@pytest.mark.parametrize("form", SAME)
def test_every_form_gives_the_clean_files_result(read, form):
    trace = read(SAME[form])
    assert trace.arrivals == approx([0, 1.5], abs=1e-6)
    assert trace.sizes == approx([0.25, 1.5])


@pytest.mark.parametrize(
    ("text", "seconds"), [("250MS", 0.25), ("2S", 2), ("1d", 86400), ("'2s'", 2), ("2s\t", 2)]
)
def test_a_value_with_its_own_unit_is_not_scaled_by_the_columns(read, text, seconds):
    assert read(f"time_s,service_ms\n0,5\n1,{text}").sizes == approx([0.005, seconds])


def test_the_contents_decide_how_a_file_is_unpacked(tmp_path):
    with xopen(tmp_path / "log", "w", format="zst", threads=0) as file:
        file.write(CLEAN)
    (tmp_path / "plain.gz").write_text(CLEAN, "utf-8")
    for name in ("log", "plain.gz"):
        assert list(read_trace(tmp_path / name).sizes) == [0.25, 1.5]


@pytest.mark.parametrize(
    ("name", "encoding"), [("Durée (µs)", "cp1252"), ("Größe", "cp1252"), ("処理時間", "cp932")]
)
def test_a_name_in_a_code_page_can_be_given(read, name, encoding):
    log = f"time_s,{name}\n" + "".join(f"{n}.5,250\n" for n in range(100))
    assert read(log.encode(encoding), size_columns=[f"{name}:ms"]).sizes[0] == 0.25


def test_a_column_named_like_a_unit_is_still_a_column(read):
    assert list(read("Report,March\ntime_s,ms\n0,5", size_columns=["ms:ms"]).sizes) == [0.005]


def test_uwsgis_default_log(read):
    line = "{}[pid: 7|app: 0|req: 1/1] ::1 () {{34 vars in 600 bytes}} [Fri Mar  1 10:00:0{} 2024] GET /a?b[]=1 => generated 5 bytes in {} (HTTP/1.1 {}) 2 headers in 79 bytes (1 switches on core 0)\n"
    trace = read(
        "*** Starting uWSGI 2.0.28 (64bit) on [Fri Mar  1 09:59:00 2024] ***\n"
        + line.format("", 2, "250 msecs", 200)
        + line.format("", 3, "9000 msecs", 101)
        + line.format("{rss usage: 9 bytes/0MB} ", 0, "4500000 micros via sendfile()", 200)
    )
    assert (list(trace.arrivals), list(trace.sizes)) == ([0, 2], approx([4.5, 0.25]))
    assert (trace.routes, trace.measured.server) == (["GET /a?b[]=1"] * 2, "uWSGI")


def test_traefiks_text_log(read):
    trace = read(nginx(0, '1 "a@file" "http://b" 250ms') + nginx(2, '2 "a@file" "http://b" 9ms'))
    assert (list(trace.arrivals), list(trace.sizes)) == ([0, 2], approx([0.25, 0.009]))
    assert trace.routes == ["GET /a", "GET /a"]


def test_what_was_understood_and_skipped_is_reported(read):
    notes = read("time_s,service_ms\n0,5\n\n1,oops\n2,-1\n3,4,5\n4,5\n").notes
    assert notes[0].startswith("Read 2 rows of CSV")
    assert "'service_ms' in ms" in notes[0]
    assert notes[1] == "Skipped 3 rows; the first is line 4: its size is 'oops'."


@pytest.mark.parametrize(
    ("column", "status"),
    [("status", 101), ("response_code", "101"), ("DownstreamStatus", 101), ("Status Code", 101.0)],
)
def test_a_websocket_is_skipped(read, column, status):
    rows = [(0, 0.25, 200), (1, 3600, status), (2, 1.5, 500)]
    names = "time", "service_s", column
    as_json = lines(*(dict(zip(names, row, strict=True)) for row in rows))
    as_csv = "\n".join(",".join(map(str, row)) for row in [names, *rows])
    for trace in (read(as_json), read(as_csv)):
        assert list(trace.sizes) == [0.25, 1.5]
        assert trace.notes[1].endswith("it is a WebSocket.")


def test_a_websocket_in_a_load_balancers_log_is_skipped(read):
    row = 'http 2024-03-01T10:00:0{}.5Z lb a:1 b:1 0.001 {} 0.000 {} 200 1 1 "GET /a HTTP/1.1"\n'
    trace = read(row.format(0, 0.25, 200) + row.format(1, 9, 101) + row.format(2, 0.5, "-"))
    assert list(trace.sizes) == [0.25, 0.5]
    assert "line 2: it is a WebSocket" in trace.notes[1]


def test_a_request_that_was_never_served_has_no_size(read):
    log = lines({"arrival": 0, "service_s": 1}, {"arrival": 1, "service_s": None})
    assert read(log).notes[1].endswith("line 2: it has no size.")


def test_whole_seconds_are_known_even_as_fractions_of_a_day(read):
    log = "time,service_s\n" + "".join(f"{45000 + n // 2 / 86400:.10f},0.1\n" for n in range(8))
    assert len(set(read(log, time_unit="d").arrivals)) == 8


def test_whole_seconds_are_spread_out(read):
    trace = read("time,service_s\n" + "10:00:00,0.1\n" * 5 + "10:00:01,0.1\n")
    assert len(set(trace.arrivals)) == 6
    assert trace.arrivals[4] < 1


@pytest.mark.parametrize(
    ("stamps", "whole"),
    [
        (["09:59:59.250", *(f"10:00:{n // 5:02}" for n in range(200))], "seconds"),
        (["10:00:01.250", *(f"10:00:{n // 50:02}" for n in range(200))], "seconds"),
        (["10:01:07", *(f"10:{n // 50:02}:00" for n in range(200))], "minutes"),
        (["10:00:00"] * 200 + ["10:00:00.250", "10:00:03.500"], None),
        (["10:00:03.500", *(f"10:{n // 5:02}:00.123" for n in range(200))], None),
    ],
)
def test_a_few_finer_stamps_do_not_stop_the_spreading_and_real_bursts_stay(read, stamps, whole):
    trace = read("time,service_s\n" + "".join(f"{stamp},0.1\n" for stamp in stamps))
    assert len(set(trace.arrivals)) == len(stamps if whole else set(stamps))
    assert re.findall(r"in whole (\w+)", " ".join(trace.notes)) == ([whole] if whole else [])


def test_whole_minutes_are_spread_over_the_minute(read):
    trace = read("time,service_s\n" + "10:00,0.1\n" * 50 + "10:01,0.1\n")
    assert 50 < trace.arrivals[49] < 60


@pytest.mark.parametrize("slots", [1, 3])
def test_waiting_inside_the_backend_is_taken_off(read, slots):
    arrivals, sizes = Workload.poisson("exp", 0.9, slots).jobs(500, seed=0)
    stays = serve_in_order(arrivals, sizes, np.zeros(slots))
    log = "time,latency_s\n" + "\n".join(map("{},{}".format, arrivals, stays))
    assert "--logged-slots" in read(log).notes[-1]
    assert read(log, logged_slots=slots).sizes == approx(sizes, abs=1e-9)
    with pytest.raises(InputError, match="finer than a second"):
        read("time,latency_s\n0,1\n0,2", logged_slots=slots)


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        (SAME["nginx reversed"], "taken as $upstream_response_time and $request_time"),
        (SAME["haproxy"].replace("web/a", "static/a", 1), "2 backends ('static', 'web')"),
        ("start_s,end_s\n0,0\n1,2\n3,5\n6,7", "25% of requests start and end at the same"),
        (
            "time_s,size_s\n" + "".join(f"{n and 900 + n},1\n" for n in range(99)),
            "after request 1.",
        ),
    ],
)
def test_what_may_mislead_is_reported(read, content, warning):
    assert warning in " ".join(read(content).notes)


def test_too_few_logged_slots_are_noticed(read):
    assert "too low" in read("time,latency_s\n0,9\n0.5,1\n1.5,1", logged_slots=1).notes[-1]


def test_times_rounded_to_a_millisecond_are_not_taken_for_too_few_slots(read):
    arrivals, sizes = Workload.poisson("hyperexp:mean=5ms", 0.8).jobs(3000, seed=0)
    stays = serve_in_order(arrivals, sizes, np.zeros(1))
    log = "time,latency_s\n" + "\n".join(map("{:.3f},{:.3f}".format, arrivals, stays))
    trace = read(log, logged_slots=1)
    assert "too low" not in " ".join(trace.notes)
    assert trace.sizes.mean() == approx(sizes.mean(), rel=0.02)


def test_a_request_that_reached_no_backend_is_no_second_backend(read):
    log = SAME["haproxy"].replace("web/a 0/9/-1", "in/<NOSRV> 0/9/-1")
    assert "backends" not in " ".join(read(log).notes)


def test_routes_and_features_are_named_by_their_own_flags(read):
    log = "time,size_s,kind\n0,1,a\n1,2,b"
    assert read(log, route_column="kind").routes == ["a", "b"]
    with pytest.raises(InputError, match="--route-column"):
        read(log, feature_columns=["kind"])


@pytest.mark.parametrize(
    ("content", "flag", "settled", "size"),
    [
        ("time,duration\n0,250\n1,30", "--size-unit", {"size_unit": "ms"}, 0.25),
        (
            "time,latency_ms,duration_ms\n0,2,3",
            "--size-column",
            {"size_columns": ["latency_ms"]},
            0.002,
        ),
        ("time,a,b\n0,2,3", "--size-column", {"size_columns": ["A:0.5", "b:2"]}, 7),
        ("when,service_s\n0,2", "--time-column", {"time_column": "when"}, 2),
        ("time;service_s\n0;1,250", "--decimal-mark", {"decimal_mark": ","}, 1.25),
        ("time,service_s\n45352.5,2\n45352.6,1", "--time-unit", {"time_unit": "d"}, 2),
        (
            "time,service_s\n01/02/2024 10:00,2\n02/01/2024 10:00,3",
            "--date-order",
            {"date_order": "dmy"},
            3,
        ),
        (nginx(1, "2000"), "--size-column", {"size_columns": ["field1:us"]}, 0.002),
        ("0,2\n1,3", "--size-column", {"time_column": "1", "size_columns": ["2:s"]}, 2),
        ("time,duration\n0,0.25\n1,0.5", "--size-unit", {"size_unit": "s"}, 0.25),
        ("time,duration\n0,250\n1,30ms", "--size-unit", {"size_unit": "ms"}, 0.25),
        ("timestamp,service_s\n433,0.2\n2350,0.4", "--time-unit", {"time_unit": "ms"}, 0.2),
        (nginx(1, "2000"), "%D", {"size_unit": "us"}, 0.002),
        ("time_s,gone_s\n0,2", "--size-column", {"end_column": "gone_s"}, 2),
        (
            "#Fields: date time time-taken\n2024-03-14 10:00:00 2",
            "--size-unit",
            {"size_unit": "s"},
            2,
        ),
    ],
)
def test_an_ambiguity_names_the_flag_that_settles_it(read, content, flag, settled, size):
    with pytest.raises(InputError, match=flag):
        read(content)
    assert read(content, **settled).sizes[0] == size


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("\n", "is empty"),
        ("time,service_s\n45/45/2024 10:00,2", "its time is '45/45/2024 10:00'"),
        ("time,size\n", "a header, and no rows"),
        ('[\n{"time": 1, "size": 2', "cut short"),
        ('[{"a":' * 5000, "nests too deep"),
        ("what is\nthis?", "--time-column.*\nLine 2 is 'this\\?'"),
        ("時刻,処理時間\n1,2".encode("cp932"), "'時刻', '処理時間'"),
        (b"PK\x03\x04", "spreadsheet"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "cut short"),
        (lzma.compress(CLEAN.encode())[:-9], "cut short"),
        ("::1:5 [01/Mar/2024:10:00:00.000] in web/a 0/0/250 9 -- 1/1/1/1/0 0/0", "option httplog"),
        ("start_time,end_time\n10:00:00,10:00:00\n10:00:01,10:00:01", "too coarse"),
        (nginx(1, ""), r"add \$request_time"),
        ('time,service_s,note\n0,1,a\n1,"2,b\n2,3,c\n', "line 3: a quote is never closed"),
    ],
)
def test_an_unusable_file_is_explained(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize("tails", [("0.250 0.001, 0.250", "0.000 -"), ("0.250 0.251", "- 0.002")])
def test_nginxs_two_timings_are_told_apart_when_their_sums_cannot(read, tails):
    assert len(read(nginx(1, tails[0]) + nginx(2, tails[1])).sizes) == 1


def test_a_tenant_is_the_same_with_space_around_it_but_not_in_another_case(read):
    rows = "time_s,service_s,user\n0,1,ann\n1,1, ann \n2,1,Ann\n"
    assert read(rows, tenant_column="user").tenants == ["ann", "ann", "Ann"]
