"""A backend that a test can control. It parses with h11, so it shares no code with the product."""

import asyncio
import contextlib
import json

import h11

from nudge_scheduler.children import free_port


class Call:
    """One request, as the backend saw it."""

    def __init__(self, head, body, trailers, writer):
        self.method = head.method.decode()
        self.target = head.target.decode("latin-1")
        self.fields = list(head.headers.raw_items())
        self.headers = {name.decode(): value.decode("latin-1") for name, value in head.headers}
        self.body = body
        self.trailers = trailers
        self.writer = writer
        self.disconnected = asyncio.Event()
        self.over = False

    def send(self, data):
        if not self.writer.is_closing():  # A timer may answer after the scheduler has given up.
            self.writer.write(data)

    def respond(self, status=200, body=b"ok", **headers):
        fields = "".join(f"{name.replace('_', '-')}: {text}\r\n" for name, text in headers.items())
        head = f"HTTP/1.1 {status} Whatever\r\nContent-Length: {len(body)}\r\n{fields}\r\n"
        self.over = True
        self.send(head.encode() + (b"" if self.method == "HEAD" else body))

    def close(self):
        self.over = True
        self.writer.close()

    def reset(self):
        self.over = True
        self.writer.transport.abort()


class Backend:
    """Answers at once, unless the target contains `hold`: those calls go to `held()`."""

    def __init__(self, tls=None, host="127.0.0.1", port=None):
        self.calls = []
        self.peak = 0
        self.host = host
        self.port = port or free_port()  # It stays reserved while the backend is briefly stopped.
        self.handler = lambda call: call.respond(body=json.dumps(call.target).encode())
        self._tls = tls
        self._open = set()
        self._held = asyncio.Queue()
        self._conversations = {}

    @property
    def url(self):
        return f"https://localhost:{self.port}" if self._tls else f"http://{self.host}:{self.port}"

    @property
    def targets(self):
        return [call.target for call in self.calls]

    async def start(self):
        self._server = await asyncio.start_server(
            self._converse, self.host, self.port, ssl=self._tls, backlog=1024
        )
        return self

    def stop_listening(self):
        self._server.close()

    async def stop(self):
        self.stop_listening()
        # A connection that was just accepted takes a few iterations to begin its conversation.
        for _ in range(5):
            for writer in self._conversations.values():
                writer.transport.abort()
            await asyncio.gather(*self._conversations)
            await asyncio.sleep(0)

    async def held(self):
        return await asyncio.wait_for(self._held.get(), 30)

    async def _converse(self, reader, writer):
        self._conversations[asyncio.current_task()] = writer
        call, rest = None, b""
        with contextlib.suppress(OSError, h11.RemoteProtocolError):
            while received := await _read_request(reader, rest):
                *message, rest = received
                call = Call(*message, writer)
                self.calls.append(call)
                self._open = {c for c in self._open if not c.over and not c.disconnected.is_set()}
                self._open.add(call)
                self.peak = max(self.peak, len(self._open))
                if "hold" in call.target:
                    self._held.put_nowait(call)
                else:
                    self.handler(call)
        if call:
            call.disconnected.set()
        writer.close()
        del self._conversations[asyncio.current_task()]


async def _read_request(reader, rest):
    parser, head, body = h11.Connection(h11.SERVER, 1 << 20), None, bytearray()
    if rest:
        parser.receive_data(rest)
    while True:
        match event := parser.next_event():
            case h11.NEED_DATA:
                parser.receive_data(await reader.read(1 << 16))
            case h11.Request():
                head = event
            case h11.Data():
                body += event.data
            case h11.EndOfMessage():
                return head, bytes(body), list(event.headers), parser.trailing_data[0]
            case _:
                return None
