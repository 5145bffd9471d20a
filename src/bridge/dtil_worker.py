"""The child process. Its first line of input holds the modules that answer calls, and the rest are the calls."""

from __future__ import annotations

import atexit
import contextlib
import faulthandler
import json
import os
import queue
import signal
import sys
import threading
import time
import traceback
import types
from collections.abc import Iterator
from typing import Any, TextIO

# Once dtil has gone: how long a call under way may take, and then how long the world may take to close.
CALL_SECONDS = 2.0
CLOSING_SECONDS = 60.0


def take_pipes() -> tuple[TextIO, TextIO]:
    """Keeps standard input and output for the protocol, so that whatever the world prints goes to standard error."""
    calls, replies = os.fdopen(os.dup(0), encoding="utf-8"), os.fdopen(os.dup(1), "w", encoding="utf-8")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    return calls, replies


def listen(calls: TextIO, closing: threading.Event) -> Iterator[str]:
    """Yields calls. When dtil goes away, it ends this process and its children, even if the world hangs."""
    lines: queue.SimpleQueue[str] = queue.SimpleQueue()

    def watch() -> None:
        for line in calls:
            lines.put(line)
        lines.put("")
        if closing.wait(CALL_SECONDS):
            time.sleep(CLOSING_SECONDS)
        if leads_group():
            os.killpg(0, signal.SIGKILL)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
    return iter(lines.get, "")


def leads_group() -> bool:
    return hasattr(os, "killpg") and os.getpgrp() == os.getpid()


def end_orphans(parent: int) -> None:
    """dtil ends what the world leaves running. If dtil was killed, that falls to this process."""
    if leads_group() and os.getppid() != parent:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        os.killpg(0, signal.SIGTERM)


def install(modules: list[tuple[str, str]]) -> Any:
    for name, source in modules:
        module = sys.modules[name] = types.ModuleType(name)
        exec(compile(source, f"{name}.py", "exec"), module.__dict__)
    return module.Server()


def main() -> None:
    calls, replies = take_pipes()
    faulthandler.enable()
    # Handlers run last to first, so the world's own come before this one.
    atexit.register(end_orphans, os.getppid())
    closing = threading.Event()
    lines = listen(calls, closing)
    try:
        server = install(json.loads(next(lines))[1])
    except ImportError as cause:
        advice = "install them there, or give the path of another Python"
        fault = f"{sys.executable} needs NumPy and Gymnasium ({cause}); {advice}"
        print(json.dumps({"Err": fault}), file=replies, flush=True)
        return
    print(json.dumps({"Ok": None}), file=replies, flush=True)
    for line in lines:
        with contextlib.suppress(BrokenPipeError):
            replies.write(server.answer(line) + "\n")
            replies.flush()
    closing.set()
    for world in server.worlds:
        try:
            if hasattr(world.env, "close"):
                world.env.close()
        except Exception:
            print("warning: the world's `close` failed\n" + traceback.format_exc(), file=sys.stderr)


if __name__ == "__main__":
    main()
