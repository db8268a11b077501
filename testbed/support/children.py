"""Our own child processes: a radio's watchdog, a record's writer and a slow solver's worker.

Each is a module run afresh, with a pipe each way. `multiprocessing` would import the user's script into the child, and
so run a script with no `__main__` guard a second time.
"""

import os
import signal
import subprocess
import sys
from typing import IO, Any

_DETACHED: dict[str, Any] = {"start_new_session": True}
if sys.platform == "win32":  # the child gets a hidden console of its own
    _DETACHED = {"creationflags": subprocess.CREATE_NO_WINDOW | subprocess.CREATE_NEW_PROCESS_GROUP}


def start_child(module: str, *arguments: object, buffered: bool = True) -> "subprocess.Popen[bytes]":
    """Runs a module that finds the same imports as we do. No Ctrl-C, Ctrl-Break or closing of our terminal reaches it.

    The child should call `become_child` first, and end when its standard input does.
    """
    path = os.pathsep.join(folder or os.getcwd() for folder in sys.path)
    return subprocess.Popen(
        [sys.executable, "-P", "-m", module, *map(str, arguments)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        bufsize=-1 if buffered else 0,
        env={"OPENBLAS_NUM_THREADS": "1"} | os.environ | {"PYTHONPATH": path},
        **_DETACHED,
    )


def become_child() -> IO[bytes]:
    """Returns the pipe to the parent, to be flushed after each message. What the child prints goes to standard error.

    A scheduler signals all of a job's processes at once. The child ignores that, so that it can finish its work.
    """
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    to_parent = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    return to_parent
