import asyncio
import functools
import gzip
import json

import pytest
from openapi_schema_validator import OAS31Validator
from openapi_spec_validator import validate


@pytest.fixture(params=["sqlite", "redis"])
def serve(request, serve):
    """Every test here runs on both stores."""
    if request.param == "sqlite":
        return serve
    return functools.partial(serve, store=request.getfixturevalue("redis").url)


async def test_a_job_runs_and_keeps_the_backends_response(serve, backend):
    nudge = await serve(x1=1)
    backend.handler = lambda call: call.respond(201, b"\x89PNG\xff", content_type="image/png")
    response = await nudge.api.post(
        "/v1/jobs?wait=30",
        json={"path": "/render?x=1", "headers": {"X-A": "b"}, "json": {"é": 1}, "size": "200ms"},
    )
    job = response.json()
    assert response.status_code == 202
    assert (await nudge.api.get(response.headers["location"])).json() == job
    assert (job["state"], job["attempts"], job["status"]) == ("succeeded", 1, 201)
    assert (job["estimated_size"], job["size_class"]) == (0.2, "small")
    assert job["created_at"] <= job["started_at"] <= job["finished_at"]

    [call] = backend.calls
    assert (call.method, call.target, json.loads(call.body)) == ("POST", "/render?x=1", {"é": 1})
    assert (call.headers["x-a"], call.headers["content-type"]) == ("b", "application/json")
    result = await nudge.api.get(f"/v1/jobs/{job['id']}/result")
    assert (result.status_code, result.content) == (201, b"\x89PNG\xff")
    assert result.headers["content-type"] == "image/png"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fields", "body"),
    [
        ({"body": "é"}, "é".encode()),
        ({"body_base64": "AP8="}, b"\x00\xff"),
        ({"json": False}, b"false"),
        ({"method": "get"}, b""),
        pytest.param({"body": "x" * 400_000}, b"x" * 400_000, id="read back from the store"),
    ],
)
async def test_each_form_of_body(serve, backend, fields, body):
    nudge = await serve()
    assert (await nudge.ended(await nudge.submit("/", **fields)))["state"] == "succeeded"
    assert backend.calls[0].body == body


@pytest.mark.slow
@pytest.mark.parametrize(
    ("document", "named"),
    [
        ("{}", "path"),
        ("not json", "JSON"),
        ('{"path": "/", "size": "soon"}', "size"),
        ('{"path": "/", "size": -1}', "size"),
        ('{"path": "/", "size": true}', "size"),
        ('{"path": "/", "size": NaN}', "size"),
        ('{"path": "/", "json": [NaN]}', "json"),
        ('{"path": "/", "sise": 1}', "sise"),
        ('{"path": "/", "json": 1, "body": "x"}', "only one"),
        ('{"path": "/", "body_base64": "!"}', "body_base64"),
    ],
)
async def test_a_bad_job_is_rejected_with_its_cause(serve, document, named):
    nudge = await serve()
    response = await nudge.api.post("/v1/jobs", content=document)
    assert response.status_code == 422
    assert named in response.json()["detail"]
    assert (await nudge.api.get("/v1/jobs")).json()["jobs"] == []


async def test_a_key_gives_one_job_even_at_once_or_with_the_queue_full(serve, backend):
    nudge = await serve(max_queue=10)

    def post(path):
        return nudge.api.post("/v1/jobs", json={"path": path}, headers={"Idempotency-Key": "k"})

    answers = await asyncio.gather(*(post("/hold") for _ in range(10)))
    [job] = {answer.json()["id"] for answer in answers}
    await backend.held()  # The job has left the queue, so ten more fit.
    for _ in range(10):
        await nudge.submit("/filler")
    assert (await post("/hold")).json()["id"] == job
    assert (await post("/other")).status_code == 422
    assert backend.targets.count("/hold") == 1


async def test_cancelling(serve, backend):
    nudge = await serve()
    running, waiting = await nudge.submit("/hold"), await nudge.submit("/never")
    holder = await backend.held()
    await nudge.job_becomes(running, "running")
    assert (await nudge.job(waiting, wait="20ms"))["state"] == "queued"
    for _ in range(2):
        assert (await nudge.api.delete(f"/v1/jobs/{waiting}")).json()["state"] == "cancelled"
    assert (await nudge.api.get(f"/v1/jobs/{waiting}/result")).status_code == 409
    holder.respond()
    await nudge.ended(running)
    assert (await nudge.api.delete(f"/v1/jobs/{running}")).status_code == 409
    assert backend.targets == ["/hold"]


async def test_listing_by_state_and_cursor(serve, backend):
    nudge = await serve()
    backend.handler = lambda call: call.respond(int(call.target[1:]))
    ids = [await nudge.submit(f"/{status}") for status in (200, 404, 200, 200, 404, 200, 200)]
    for job in ids:
        await nudge.ended(job)
    seen, query = [], {"state": "succeeded", "limit": 2}
    for _ in range(3):
        page = (await nudge.api.get("/v1/jobs", params=query)).json()
        seen += [job["id"] for job in page["jobs"]]
        query["cursor"] = page["next_cursor"]
    assert seen == [ids[n] for n in (6, 5, 3, 2, 0)]
    assert page["next_cursor"] is None


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "path", "status"),
    [
        ("GET", "/v1/jobs/nothing?wait=5", 404),
        ("GET", "/v1/jobs/nothing/result", 404),
        ("DELETE", "/v1/jobs/nothing", 404),
        ("GET", "/nothing", 404),
        ("PUT", "/v1/jobs", 405),
        ("GET", "/v1/jobs?state=asleep", 422),
        ("GET", "/v1/jobs?cursor=x", 422),
        ("GET", "/v1/jobs/x?wait=-1", 422),
    ],
)
async def test_errors_are_problem_documents(serve, method, path, status):
    response = await (await serve()).api.request(method, path)
    assert response.status_code == response.json()["status"] == status
    assert response.headers["content-type"] == "application/problem+json"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "path", "stray"),
    [
        ("GET", "/v1/jobs?status=failed", "status"),
        ("POST", "/v1/jobs?timeout=30", "timeout"),
        ("GET", "/v1/jobs/{}?Wait=30", "Wait"),
        ("GET", "/v1/jobs/{}/result?wait=0&raw=1", "raw"),
        ("DELETE", "/v1/jobs/{}?dry_run=1", "dry_run"),
    ],
)
async def test_an_unknown_query_parameter_is_named_and_nothing_is_done(
    serve, backend, method, path, stray
):
    nudge = await serve()
    job = await nudge.submit("/hold")
    await nudge.job_becomes(job, "running")
    response = await nudge.api.request(method, path.format(job), json={"path": "/"})
    assert response.status_code == 422
    assert f"query.{stray}:" in response.json()["detail"]
    jobs = (await nudge.api.get("/v1/jobs")).json()["jobs"]
    assert [(each["id"], each["state"]) for each in jobs] == [(job, "running")]


@pytest.mark.slow
async def test_the_openapi_document_is_valid_and_names_each_operation(serve):
    nudge = await serve()
    document = (await nudge.api.get("/openapi.json")).json()
    validate(document)
    names = {op["operationId"] for path in document["paths"].values() for op in path.values()}
    assert {"submit_job", "get_job", "get_job_result", "cancel_job", "list_jobs"} <= names
    assert document["components"]["schemas"]["Submission"]["required"] == ["path"]
    for path in ("/docs", "/healthz", "/readyz"):
        assert (await nudge.api.get(path)).status_code == 200


@pytest.mark.slow
async def test_the_schema_rejects_what_the_api_does(serve):
    nudge = await serve()
    schemas = (await nudge.api.get("/openapi.json")).json()["components"]["schemas"]
    fits = OAS31Validator(schemas["Submission"]).is_valid
    good = [{"path": "/a?b=/"}, {"size": "250ms"}, {"size": ".5"}, {"headers": {"A-b": "c\td"}}]
    bad = [{"path": "a"}, {"path": "//a"}, {"path": "/\n/"}, {"size": "soon"}, {"delay": 1e9}]
    for fields in [*good, *bad, {"headers": {"a b": ""}}, {"headers": {"a": "\0"}}]:
        answer = await nudge.api.post("/v1/jobs", json=(job := {"path": "/", **fields}))
        assert fits(job) == (answer.status_code == 202) == (fields in good)


@pytest.mark.slow
async def test_a_405_allows_every_method_of_its_path(serve):
    nudge = await serve()
    for path, methods in ("", "DELETE, GET, POST"), ("/7", "DELETE, GET"), ("/7/result", "GET"):
        assert (await nudge.api.put(f"/v1/jobs{path}")).headers["Allow"] == methods


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sent", "words"),
    [
        ({"files": {"file": b"x"}}, "Prefer: respond-async"),
        ({"content": gzip.compress(b"{}", mtime=0)}, "gzip"),
        *(({"content": "{}".encode(f"utf-{n}")}, "UTF-16") for n in ("16", "16-le", "16-be", 32)),
    ],
)
async def test_a_submission_that_is_not_json_is_told_why(serve, sent, words):
    answer = await (await serve()).api.post("/v1/jobs", **sent)
    assert (answer.status_code, words in answer.json()["detail"]) == (422, True)
