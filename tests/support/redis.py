"""Real Redis servers, and a faulty network to put in front of one."""

import asyncio
import contextlib
import functools
import hashlib

from nudge_scheduler.children import free_port
from nudge_scheduler.replicas import client as client_module
from nudge_scheduler.replicas.scripts import script
from tests.support.programs import program, run, wait_for_port


class RedisServer:
    def __init__(self, children, tmp_path, *flags, config=""):
        self.port = free_port()
        self.url = f"redis://127.0.0.1:{self.port}"
        self._children = children
        self._flags = flags
        self._folder = tmp_path / f"redis-{self.port}"
        self._folder.mkdir()
        basics = f'port {self.port}\nbind 127.0.0.1\ndir "{self._folder}"\nappendonly yes\n'
        (self._folder / "conf").write_text(basics + config)

    def start(self):
        self.child = self._children(program("redis-server"), self._folder / "conf", *self._flags)
        wait_for_port(self.port)
        self.child.expect("Ready to accept|Sentinel ID")
        return self

    def kill(self):
        self.child.process.kill()
        self.child.process.wait()

    def ask(self, *command):
        return run(program("redis-cli"), "-p", self.port, *command).stdout.strip()


class Network:
    """Relays to a port. `drop` says which replies to lose, along with their connection."""

    def __init__(self, port):
        self._port = port
        self._writers = set()
        self._tasks = set()
        self.drop = lambda reply: False
        self.dropped = 0
        self.delay = 0  # of each reply
        self.up = True
        self.replying = asyncio.Event()  # replies are held back while it is clear
        self.replying.set()

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._relay, "127.0.0.1", 0)
        self.url = f"redis://127.0.0.1:{self._server.sockets[0].getsockname()[1]}"
        return self

    async def __aexit__(self, *_):
        self._server.close()
        self.cut()
        self.replying.set()
        await asyncio.gather(*self._tasks)

    def cut(self):
        self.up = False
        for writer in self._writers:
            writer.transport.abort()

    async def _relay(self, from_client, to_client):
        self._tasks.add(asyncio.current_task())
        from_server, to_server = await asyncio.open_connection("127.0.0.1", self._port)
        self._writers |= {to_client, to_server}

        async def pump(reader, writer):
            with contextlib.suppress(OSError, RuntimeError):
                while self.up and (data := await reader.read(1 << 16)):
                    if reader is from_server and self.drop(data):
                        self.dropped += 1
                        break
                    if reader is from_server:
                        await asyncio.sleep(self.delay)
                        await self.replying.wait()
                    writer.write(data)
            to_client.transport.abort()
            to_server.transport.abort()

        await asyncio.gather(pump(from_client, to_server), pump(from_server, to_client))


def replace_redis_clock(monkeypatch, statement):
    """Run a Lua statement in every script, just after `clock` has been read from TIME."""

    def patched(name):
        original, reading = script(name), "local clock = call('TIME')"
        assert reading in original.text
        text = original.text.replace(reading, f"{reading} {statement}")
        return original._replace(text=text, digest=hashlib.sha1(text.encode()).hexdigest())

    monkeypatch.setattr(client_module, "script", functools.cache(patched))
