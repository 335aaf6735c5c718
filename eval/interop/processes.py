"""Starts servers on loopback, and stops them."""

import os
import signal
import socket
import subprocess
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from web import Browser

HOST = "127.0.0.1"


def free_ports(count: int) -> list[int]:
    # All are held at once, so that they differ.
    with ExitStack() as held:
        return [held.enter_context(socket.create_server((HOST, 0))).getsockname()[1] for _ in range(count)]


def eventually(holds: Callable[[], bool], seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while not holds():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.05)
    return True


@contextmanager
def server(command: Sequence[str], ready_url: str, log: Path, env: Mapping[str, str] | None = None) -> Iterator[None]:
    with log.open("w") as output:
        child = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            env={**os.environ, **(env or {})},
            start_new_session=True,
        )

    def is_ready() -> bool:
        if child.poll() is not None:
            raise RuntimeError(f"{command[0]} exited with {child.returncode}; see {log}")
        try:
            return Browser().send("GET", ready_url).status == 200
        except OSError:
            return False

    try:
        if not eventually(is_ready, 600):
            raise RuntimeError(f"{command[0]} did not get ready; see {log}")
        yield
    finally:
        # The whole group, since Keycloak's script starts Java. Nothing here has state worth a clean stop.
        with suppress(ProcessLookupError):
            os.killpg(child.pid, signal.SIGKILL)
        child.wait()
