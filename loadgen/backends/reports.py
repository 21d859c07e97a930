"""A real backend: Flask renders an HTML report with as many rows as the query says.

The work is all Python, so it holds the GIL, as most of a web app's work does.

nudge serve --app loadgen.backends.reports:app --workers 2 --slots auto
"""

import random
import statistics

from flask import Flask, request

app = Flask(__name__)
_PAGE = app.jinja_env.from_string(
    "<table>{% for name, mean, deviation in rows %}<tr><td>{{ name | title }}</td>"
    "<td>{{ mean | round(2) }}</td><td>{{ deviation | round(2) }}</td></tr>{% endfor %}</table>"
)


@app.get("/report")
def report() -> str:
    rng, rows = random.Random(0), []
    for number in range(request.args.get("rows", 1, type=int)):
        sales = [rng.lognormvariate(3, 1) for _ in range(30)]
        rows.append((f"product {number}", statistics.mean(sales), statistics.stdev(sales)))
    return _PAGE.render(rows=rows)
