"""A test's view of a running scheduler, whether it is in this process or in another."""

import asyncio
import inspect
import time

import httpx
from prometheus_client.parser import text_string_to_metric_families


async def eventually(check, timeout=30):
    """Poll until `check` returns a true value, and return it. Prefer an event if there is one."""
    deadline = time.monotonic() + timeout
    while True:
        value = check()
        if value := await value if inspect.isawaitable(value) else value:
            return value
        assert time.monotonic() < deadline, "the condition never came true"
        await asyncio.sleep(0.005)


def parse_metrics(text):
    """Return the samples, keyed by name and label values, as in `nudge_requests_total{ok}`."""
    return {
        sample.name
        + (f"{{{','.join(sample.labels.values())}}}" if sample.labels else ""): sample.value
        for family in text_string_to_metric_families(text)
        for sample in family.samples
    }


class RawClient:
    """One client connection, on which a test sends and reads raw bytes."""

    def __init__(self, reader, writer):
        self.reader, self.writer = reader, writer

    def send(self, data):
        self.writer.write(data)

    async def trickle(self, data, step):
        for start in range(0, len(data), step):
            self.send(data[start : start + step])
            await asyncio.sleep(0.001)

    async def until(self, marker):
        return await asyncio.wait_for(self.reader.readuntil(marker), 30)

    async def head(self):
        return await self.until(b"\r\n\r\n")

    async def status(self):
        return int((await self.head()).split()[1])

    async def rest(self):
        return await asyncio.wait_for(self.reader.read(), 30)

    def close(self):
        self.writer.transport.abort()


class Client:
    def __init__(self, proxy_url, api_url):
        self.proxy_url, self.api_url = proxy_url, api_url
        options = {"timeout": 60, "trust_env": False, "verify": False}
        self.proxy = httpx.AsyncClient(base_url=proxy_url, **options)
        self.api = httpx.AsyncClient(base_url=api_url, **options)
        self._connections = []

    async def close(self):
        for connection in self._connections:
            connection.close()
        await self.proxy.aclose()
        await self.api.aclose()

    async def connect(self, data=b"", api=False):
        url = httpx.URL(self.api_url if api else self.proxy_url)
        connection = RawClient(*await asyncio.open_connection(url.host, url.port))
        self._connections.append(connection)
        connection.send(data)
        return connection

    async def get(self, path, size=None, headers=()):
        """Send a request without waiting for its response."""
        hint = "" if size is None else f"X-Nudge-Size: {size}\r\n"
        hint += "".join(f"{line}\r\n" for line in headers)
        return await self.connect(f"GET {path} HTTP/1.1\r\nHost: test\r\n{hint}\r\n".encode())

    async def enqueue(self, path, size=None, headers=()):
        """Send a request, and wait until it is in the queue."""
        depth = await self.depth()
        connection = await self.get(path, size, headers)
        await self.depth_becomes(depth + 1)
        return connection

    async def submit(self, path, **fields):
        response = await self.api.post("/v1/jobs", json={"path": path, **fields})
        assert response.status_code == 202, response.text
        return response.json()["id"]

    async def job(self, job_id, wait=0):
        return (await self.api.get(f"/v1/jobs/{job_id}", params={"wait": wait})).json()

    async def job_becomes(self, job_id, state):
        async def reached():
            return (await self.job(job_id)).get("state") == state

        await eventually(reached)

    async def ended(self, job_id):
        return await self.job(job_id, wait=40)

    async def status(self):
        return (await self.api.get("/v1/status")).json()

    async def status_becomes(self, check):
        async def checked():
            status = await self.status()
            return check(status) and status

        return await eventually(checked)

    async def depth(self):
        return (await self.status())["queue"]["depth"]

    async def depth_becomes(self, depth):
        await self.status_becomes(lambda status: status["queue"]["depth"] == depth)

    async def metrics(self):
        return parse_metrics((await self.api.get("/metrics")).text)
