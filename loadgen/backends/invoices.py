"""A real backend: Flask and WeasyPrint make a PDF invoice with as many rows as the query says.

gunicorn -w 2 --threads 4 loadgen.backends.invoices:app
"""

from flask import Flask, Response, request
from weasyprint import HTML

app = Flask(__name__)


@app.get("/invoice")
def invoice() -> Response:
    rows = "".join(
        f"<tr><td>{n}</td><td>Item {n}</td><td>{n * 1.37:.2f}</td></tr>"
        for n in range(request.args.get("rows", 1, type=int))
    )
    pdf = HTML(string=f"<h1>Invoice</h1><table>{rows}</table>").write_pdf()
    return Response(pdf, mimetype="application/pdf")
