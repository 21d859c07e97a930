"""A Flask app whose routes compute in Python and wait in turns, as a web app with a database does.

A request's `X-Work` is its computing time. That is counted on the thread's own processor clock, so
the load stays the same when the machine's speed drifts.
"""

import os
import time
from collections.abc import Iterator

from flask import Flask, Response, request, send_file

app = Flask(__name__)


def _work(wait_ratio: float, turns: int) -> str:
    seconds = float(request.headers["X-Work"]) / turns
    for _ in range(turns):
        time.sleep(seconds * wait_ratio)
        until = time.thread_time() + seconds
        while time.thread_time() < until:
            sum(number * number for number in range(500))
    return "done\n" * 400


@app.get("/pages/<int:number>")
def page(number: int) -> str:
    return _work(wait_ratio=15 / 5, turns=3)


@app.get("/search")
def search() -> str:
    return _work(wait_ratio=20 / 30, turns=2)


@app.get("/export")
def export() -> str:
    return _work(wait_ratio=100 / 600, turns=10)


@app.get("/call")
def call() -> str:
    return _work(wait_ratio=500 / 2, turns=1)


@app.get("/trivial")
def trivial() -> str:
    return "ok"


@app.get("/rows")
def rows() -> Response:
    def lines() -> Iterator[str]:
        for number in range(25_000):
            yield f"{number},product {number % 97},{number * 0.37:.2f}\n"

    return Response(lines(), mimetype="text/csv")


@app.get("/file")
def file() -> Response:
    return send_file(os.environ["DOWNLOAD"])
