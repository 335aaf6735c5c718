"""Holds an SSE feed or a WebSocket open, and notes when it ends."""

import base64
import os
import socket
import threading
import time
from contextlib import suppress

from processes import HOST

SSE = "/events?every_ms=100"
WEBSOCKET = "/ws?every_ms=100"


class Stream:
    def __init__(self, port: int, path: str, token: str) -> None:
        self.heard_at = 0.0
        self.ended_at: float | None = None
        lines = [f"GET {path} HTTP/1.1", f"Host: {HOST}", f"Authorization: Bearer {token}"]
        if path == WEBSOCKET:
            key = base64.b64encode(os.urandom(16)).decode()
            lines += ["Connection: Upgrade", "Upgrade: websocket", "Sec-WebSocket-Version: 13"]
            lines += [f"Sec-WebSocket-Key: {key}"]
        self._socket = socket.create_connection((HOST, port), timeout=30)
        self._socket.sendall("\r\n".join([*lines, "", ""]).encode())
        with self._socket.makefile("rb", buffering=0) as reply:
            self.status = int(reply.readline().split()[1])
            while reply.readline().strip():
                pass
        self._socket.settimeout(None)
        threading.Thread(target=self._listen, daemon=True).start()

    def _listen(self) -> None:
        with suppress(OSError), self._socket:
            while self._socket.recv(4096):
                self.heard_at = time.monotonic()
        self.ended_at = time.monotonic()

    def ticked_since(self, moment: float) -> bool:
        return self.status in (101, 200) and self.heard_at > moment

    def close(self) -> None:
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)
