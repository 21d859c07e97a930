import asyncio
import gzip
import json
import random

import pytest

from loadgen.race import check_same_service
from loadgen.race_report import effect_of, report
from loadgen.request_list import read_requests
from loadgen.traffic import Request
from nudge_scheduler.children import LOADGEN, free_port
from nudge_scheduler.errors import InputError
from nudge_scheduler.telemetry.effect.verdict import answer_of
from tests.support.programs import json_of, refusal, run

LOG = """\
[2027-01-02 10:00:00 +0000] [7] [INFO] Starting gunicorn
10.0.0.1 - - [02/Jan/2027:10:00:01 +0000] "GET /a?b=1 HTTP/1.1" 200 5 "-" "curl"
10.0.0.1 - - [02/Jan/2027:10:00:02 +0000] "DELETE /a HTTP/1.1" 204 0 "-" "\\"GET /x HTTP/1.1\\""
INFO:     10.0.0.1:5000 - "GET http://elsewhere.test/c HTTP/1.1" 200 OK
"""


def read(tmp_path, content):
    (path := tmp_path / "requests").write_bytes(content)
    return read_requests(path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_list_has_paths_and_may_have_methods_and_bodies(tmp_path, encoding):
    lines = "/a", "# a note", "", " GET http://old.test/café?q=%20 ", 'POST /b {"c": "é"}', "PUT /d"
    assert read(tmp_path, "\r\n".join(lines).encode(encoding)) == [
        ("GET", "/a", b""),
        ("GET", "/caf%C3%A9?q=%20", b""),
        ("POST", "/b", '{"c": "é"}'.encode()),
        ("PUT", "/d", b""),
    ]


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_only_the_gets_of_a_log_are_sent(tmp_path, pack):
    assert read(tmp_path, pack(LOG.encode())) == [("GET", "/a?b=1", b""), ("GET", "/c", b"")]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("\n# nothing\n", "has no requests"),
        ("/a\nproducts/1\n", "line 2 is not like /path"),
        ("/search?q=oak desk\n", "line 1 has text after its path"),
        (LOG.splitlines()[2], "has no GET request"),
    ],
)
def test_a_file_that_cannot_be_sent_is_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=f"requests: {cause}"):
        read(tmp_path, text.encode())


def sent(latency, status=200, path="/"):
    return Request(0, 0, None, 0, latency, status, ok=status < 400, path=path)


def pairs_of(change, seed=0):
    """The machine's speed differs from turn to turn, and from side to side."""
    rng, pairs = random.Random(seed), []
    for _ in range(15):
        times = [rng.expovariate(50) for _ in range(300)]
        before, after = (rng.lognormvariate(0, 0.04) for _ in range(2))
        pairs.append(([sent(before * t) for t in times], [change(after * t) for t in times]))
    return pairs


@pytest.mark.parametrize(("factor", "answer"), [(0.85, "better"), (1.15, "worse")])
def test_the_interval_holds_the_true_ratio(factor, answer):
    effects = [effect_of(pairs_of(lambda t: sent(factor * t), seed)) for seed in range(20)]
    assert sum(each.mean.low < factor < each.mean.high for each in effects) >= 17
    assert {answer_of(each) for each in effects} == {answer}


def test_quick_failures_are_no_gain():
    effect = effect_of(pairs_of(lambda t: sent(0.001, 503) if t > 0.04 else sent(t)))
    assert answer_of(effect) == "worse"


def test_a_route_that_pays_for_the_gain_is_named(capsys):
    rng, pairs = random.Random(0), []
    for turn in range(15):
        rows = [(f"/products/{n}?page=1", 0.02, 0.3) for n in range(200)]
        rows += [("/login", 0.1, 1.5)] * 4 + [(f"/blog/{'a' * (turn + 1)}", 0.01, 1)]
        rows += [("/admin/once", 0.01, 2)] * (turn == 0)
        before = [sent(t * rng.uniform(0.8, 1.2), path=path) for path, t, _ in rows]
        after = [sent(t * factor * rng.uniform(0.8, 1.2), path=path) for path, t, factor in rows]
        pairs.append((before, after))
    report(pairs, as_json=True)
    result = json.loads(capsys.readouterr().out)
    assert list(result["routes"]) == [
        "GET /products/{id}",
        "GET /login",
        "GET /blog/*",
        "GET /admin/*",
    ]
    assert result["effect"]["mean"]["high"] < 0.5
    assert result["slower_routes"] == ["GET /login"]
    assert result["routes"]["GET /admin/*"]["effect"] is None
    report(pairs, as_json=False)
    assert "clearly slower on average: GET /login." in capsys.readouterr().out


@pytest.mark.parametrize(
    ("statuses", "cause"),
    [([404, 404], "no request to B succeeded"), ([200, 301], "got 200 from A, but 301 from B")],
)
def test_two_different_services_are_not_timed(statuses, cause):
    with pytest.raises(InputError, match=cause):
        check_same_service(([sent(1), sent(1)], [sent(1, each) for each in statuses]), "A", "B")


async def race(tmp_path, before, after, *flags):
    (listed := tmp_path / "list").write_text('/page?n=1\nPOST /order {"n": 2}\n')
    short = f"--requests={listed}", "--rate=50", "--seconds=0.1", "--turns=6"
    return await asyncio.to_thread(run, *LOADGEN, "race", before, after, *short, *flags)


@pytest.mark.slow
async def test_both_sides_get_the_same_requests_and_overload_is_counted(backend, tmp_path):
    def answer(call):
        overloaded = call.target.startswith("/after/order") and len(backend.calls) % 2
        call.respond(503 if overloaded else 200)

    backend.handler = answer
    headers = "--header=host: shop.test", "--header=Authorization: Bearer x"
    urls = f"{backend.url}/before", f"{backend.url}/after/"
    result = json_of(await race(tmp_path, *urls, *headers, "--json"))
    assert result["before"]["ok"] == result["after"]["sent"] > result["after"]["ok"]
    sides = [
        sorted(
            (call.method, call.target.removeprefix(side), call.body)
            for call in backend.calls
            if call.target.startswith(side)
        )
        for side in ("/before", "/after")
    ]
    assert sides[0] == sides[1]
    assert set(sides[0]) == {("GET", "/page?n=1", b""), ("POST", "/order", b'{"n": 2}')}
    assert result["before"]["sent"] < len(sides[0])  # The warm-up is not counted.
    post = next(call for call in backend.calls if call.body)
    assert post.headers == {
        "host": "shop.test",
        "connection": "close",
        "authorization": "Bearer x",
        "content-length": "8",
        "content-type": "application/json",
    }


@pytest.mark.slow
async def test_it_ends_in_plain_words(backend, serve, tmp_path):
    result = await race(tmp_path, backend.url, (await serve()).proxy_url)
    assert "Better off? " in result.stdout
    assert "turn 6 of 6" in result.stderr


@pytest.mark.slow
async def test_bad_input_names_its_cause(backend, tmp_path):
    nowhere = f"http://127.0.0.1:{free_port()}"
    assert nowhere in refusal(await race(tmp_path, backend.url, nowhere))
    injected = "--header=A: b\r\nC: d"
    assert "--header must" in refusal(await race(tmp_path, backend.url, backend.url, injected))
