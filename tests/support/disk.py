"""A small disk that a test can fill."""

import contextlib
import os
from pathlib import Path

import pytest

from tests.support.programs import program, run


class SmallDisk:
    """A tmpfs in a mount namespace of its own. Commands see it at `path` if they have `prefix`."""

    def __init__(self, children, path, size):
        unshare, self.path = (program("unshare"), "--mount"), path
        if os.geteuid():
            pytest.skip("only root can mount a small disk")
        path.mkdir()
        if run(*unshare, "mount", "-t", "tmpfs", "none", path).returncode:
            pytest.skip("this container does not allow mounts")
        script = f'mount -t tmpfs -o size={size} none "$0" && echo mounted && exec sleep 600'
        holder = children(*unshare, "sh", "-c", script, path)
        holder.expect("mounted")
        pid = holder.process.pid
        self.prefix = program("nsenter"), f"--target={pid}", "--mount", f"--wd={Path.cwd()}"
        self._filler = Path(f"/proc/{pid}/root{path}/filler")

    def fill(self):
        with contextlib.suppress(OSError), self._filler.open("ab", buffering=0) as file:
            while True:
                file.write(bytes(4096))

    def free(self):
        self._filler.unlink()
