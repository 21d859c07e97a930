"""What is read from a body: named fields of large JSON, and a form's boundary."""

import json

import pytest

from nudge_scheduler.learning.sizes.extraction import multipart_boundary
from nudge_scheduler.learning.sizes.features import Source, measure


def test_a_named_feature_is_found_in_a_large_body():
    body = json.dumps({"image": "x" * 10**6, "max-tokens": 9, "options": {"stop": [1, 2]}}).encode()
    sources = [Source("json", path) for path in ("max-tokens", "options.stop", "absent", "image")]
    headers = {b"content-type": b"application/json"}
    assert measure(sources, b"", headers, len(body), lambda: body)[1:] == (9, 2, None, None)


def test_a_large_upload_of_another_type_is_not_read():
    headers = {b"content-type": b"video/mp4"}
    assert measure([Source("json", "n")], b"", headers, 10**7, pytest.fail) == (10**7, None)


@pytest.mark.parametrize(
    ("content_type", "boundary"),
    [
        (b"multipart/form-data; boundary=----WebKit7MA4", b"----WebKit7MA4"),
        (b'Multipart/Mixed;charset=utf-8;Boundary="==a b:c=="; x=y', b"==a b:c=="),
        (b"multipart/form-data; boundary=a=b; charset=utf-8", b"a=b"),
        (b'multipart/related; start="boundary=no"; boundary=yes; xboundary=no', b"yes"),
        (b"multipart/form-data; boundary=\xe9", b"\xe9"),
        (b"multipart/form-data", b""),
        (b"multipart/form-data; boundary*=utf-8''%E2%82%AC", b""),
        (b"text/plain; boundary=a", b""),
        (b"", b""),
    ],
)
def test_the_boundary_of_a_form(content_type, boundary):
    assert multipart_boundary(content_type) == boundary
