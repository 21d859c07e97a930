"""A real backend: Pillow resizes and encodes one picture, as the query says.

uvicorn loadgen.backends.thumbnails:app
"""

import functools
import io

from fastapi import FastAPI, Response
from PIL import Image


@functools.cache
def _picture() -> Image.Image:
    size = 1280, 960
    fractal = Image.effect_mandelbrot(size, (-2, -1.2, 1, 1.2), 60)
    shade = Image.linear_gradient("L").resize(size)
    return Image.merge("RGB", (fractal, Image.effect_noise(size, 12), shade))


app = FastAPI()


@app.get("/thumb")
def thumbnail(width: int, height: int, format: str, quality: int) -> Response:
    """As a `def` handler, this runs in a thread pool, which is how people deploy it."""
    small, output = _picture().resize((width, height)), io.BytesIO()
    small.save(output, format, quality=quality)
    return Response(output.getvalue())
