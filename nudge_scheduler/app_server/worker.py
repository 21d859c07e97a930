"""One worker process, which loads the user's ASGI or WSGI app and serves it on a Unix socket.

process.py starts it, and passes its arguments as one JSON object.
"""

import contextlib
import faulthandler
import fcntl
import io
import json
import logging.config
import mmap
import os
import signal
import socket
import sys
import threading
import traceback

from nudge_scheduler.app_server.clients import Clients
from nudge_scheduler.app_server.interface import NotAnApp, import_target, resolve_app


def _die_with_the_scheduler(lifeline: int) -> None:
    """Kill this process group when the scheduler exits, for whatever reason.

    `lifeline` is a pipe whose other end only the scheduler has, so it closes when that exits.
    """

    def wait() -> None:
        os.read(lifeline, 1)
        os.killpg(0, signal.SIGKILL)

    threading.Thread(target=wait, daemon=True).start()
    if sys.platform == "linux":  # The kernel can do it even if the app starves that thread.
        with contextlib.suppress(OSError):
            fcntl.fcntl(lifeline, fcntl.F_SETOWN, -os.getpgrp())
            fcntl.fcntl(lifeline, fcntl.F_SETSIG, signal.SIGKILL)
            fcntl.fcntl(lifeline, fcntl.F_SETFL, os.O_ASYNC)


def main() -> None:
    arguments = json.loads(sys.argv.pop())
    _die_with_the_scheduler(arguments["lifeline"])
    # A reload or a log's rotation may signal every process of the service, as `systemctl kill`
    # does. The app may replace these handlers. SIG_IGN would be inherited by its children.
    for number in (signal.SIGHUP, signal.SIGUSR1, signal.SIGUSR2):
        signal.signal(number, lambda *_: None)
        signal.siginterrupt(number, False)
    faulthandler.register(signal.SIGQUIT)  # The supervisor asks a stuck worker for its stacks.
    signal.pthread_sigmask(signal.SIG_SETMASK, [])
    signal.signal(signal.SIGTTOU, signal.SIG_IGN)  # Under `stty tostop`, logging would suspend it.
    report = socket.socket(fileno=arguments["report"])
    report.set_inheritable(False)
    shared = memoryview(mmap.mmap(arguments["shared"], 0)).cast("d")
    os.close(arguments["shared"])
    if isinstance(sys.stdout, io.TextIOWrapper):  # A pipe or file would hold back `print` output.
        sys.stdout.reconfigure(line_buffering=True)
    logging.config.dictConfig(arguments["log_config"])
    sys.path.insert(0, os.getcwd())
    try:
        app, interface = resolve_app(import_target(arguments["app"]))
        _finish_loading()
    except BaseException as error:
        reason = str(error) if isinstance(error, NotAnApp) else _own_traceback(error)
        report.sendall(reason.encode()[-60_000:])
        sys.exit(1)
    # Only the server that is needed is imported, because every worker pays for it in memory.
    if interface == "wsgi":
        from nudge_scheduler.app_server.wsgi_server import serve
    else:
        from nudge_scheduler.app_server.asgi import serve
    serve(app, arguments["socket"], Clients(arguments["trusted"]), report, shared)


def _finish_loading() -> None:
    """Have Django import its views, which it would leave to the first request.

    Otherwise a reload would take a broken view for one that loads, and give up the old code.
    """
    conf, urls = sys.modules.get("django.conf"), sys.modules.get("django.urls")
    if conf and urls and conf.settings.configured and getattr(conf.settings, "ROOT_URLCONF", None):
        _ = urls.get_resolver().url_patterns


def _own_traceback(error: BaseException) -> str:
    """Format the traceback from the app's first frame, leaving out the import machinery."""
    frames = error.__traceback__
    loaders = "__main__", "importlib", "nudge_scheduler"
    while frames and frames.tb_frame.f_globals.get("__name__", "").partition(".")[0] in loaders:
        frames = frames.tb_next
    return "\n" + "".join(traceback.format_exception(type(error), error, frames)).rstrip()


if __name__ == "__main__":
    main()
