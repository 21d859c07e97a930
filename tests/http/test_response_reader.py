import pytest

from nudge_scheduler.http.body import Body
from nudge_scheduler.http.client.messages import Outgoing, ResponseReader


@pytest.mark.parametrize("stray", [b"", b"HTTP/1.1 200 OK\r\n"])
def test_a_body_in_pieces_ends_at_its_length_and_stray_bytes_end_the_connection(stray):
    reader = ResponseReader(Outgoing(b"GET", b"/", None, b"", Body()))
    for piece in (b"HTTP/1.1 200 OK\r\nContent-Length: 6\r\n\r\nab", b"cd", b"ef" + stray):
        assert not reader.complete
        reader.feed(piece)
        reader.fill_head()
    assert (b"".join(reader.chunks), reader.complete) == (b"abcdef", True)
    assert reader.keep_alive == (not stray)
