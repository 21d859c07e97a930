"""A real backend: Pillow resizes and encodes one picture, as the query says.

python -m loadgen.backends.thumbnails PORT [SLOWER-BY]
"""

import io
import sys
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qsl, urlsplit

from PIL import Image

from loadgen.backends.core_share import slowed


def main(port: str, slower_by: str = "1") -> None:
    size = 1280, 960
    fractal = Image.effect_mandelbrot(size, (-2, -1.2, 1, 1.2), 60)
    shade = Image.linear_gradient("L").resize(size)
    picture = Image.merge("RGB", (fractal, Image.effect_noise(size, 12), shade))

    class Handler(BaseHTTPRequestHandler):
        """Responds to a GET with a thumbnail in the size, format and quality of its query."""

        def do_GET(self) -> None:
            query, output = dict(parse_qsl(urlsplit(self.path).query)), io.BytesIO()
            with slowed(float(slower_by)):
                thumbnail = picture.resize((int(query["width"]), int(query["height"])))
                thumbnail.save(output, query["format"], quality=int(query["quality"]))
            self.send_response_only(200)
            self.send_header("Content-Length", str(output.tell()))
            self.end_headers()
            self.wfile.write(output.getvalue())

    HTTPServer(("127.0.0.1", int(port)), Handler).serve_forever()


if __name__ == "__main__":
    main(*sys.argv[1:])
