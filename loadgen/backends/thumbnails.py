"""A real backend: Pillow resizes and encodes one picture, as the query says.

python -m loadgen.backends.thumbnails PORT [SLOWER-BY]
"""

import functools
import io
import sys
from collections.abc import Mapping
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qsl, urlsplit

from fastapi import FastAPI, Request, Response
from PIL import Image

from loadgen.backends.core_share import slowed


@functools.cache
def _picture() -> Image.Image:
    size = 1280, 960
    fractal = Image.effect_mandelbrot(size, (-2, -1.2, 1, 1.2), 60)
    shade = Image.linear_gradient("L").resize(size)
    return Image.merge("RGB", (fractal, Image.effect_noise(size, 12), shade))


def thumbnail(query: Mapping[str, str]) -> bytes:
    small, output = _picture().resize((int(query["width"]), int(query["height"]))), io.BytesIO()
    small.save(output, query["format"], quality=int(query["quality"]))
    return output.getvalue()


def threaded_app() -> FastAPI:
    """Return the same service as people deploy it: a `def` handler, which runs in a thread pool."""
    app = FastAPI()

    @app.get("/thumb")
    def thumb(request: Request) -> Response:
        return Response(thumbnail(request.query_params))

    return app


def main(port: str, slower_by: str = "1") -> None:
    _picture()

    class Handler(BaseHTTPRequestHandler):
        """Responds to a GET with a thumbnail in the size, format and quality of its query."""

        def do_GET(self) -> None:
            with slowed(float(slower_by)):
                content = thumbnail(dict(parse_qsl(urlsplit(self.path).query)))
            self.send_response_only(200)
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            self.wfile.write(content)

    HTTPServer(("127.0.0.1", int(port)), Handler).serve_forever()


if __name__ == "__main__":
    main(*sys.argv[1:])
