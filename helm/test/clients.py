"""Users of the demo: they sign in, hold SSE streams through Envoy, and are signed out."""

import json
import threading
import time
from dataclasses import dataclass
from http.client import HTTPConnection, HTTPException, HTTPResponse
from urllib.parse import urlencode

from cluster import Failure, expect

FEED = "/events?every_ms=250"


@dataclass
class Demo:
    envoy_port: int
    provider_port: int

    def post(self, path: str, sub: str) -> tuple[int, bytes]:
        connection = HTTPConnection("127.0.0.1", self.provider_port, timeout=30)
        headers = {"Content-Type": "application/x-www-form-urlencoded", "Connection": "close"}
        connection.request("POST", path, urlencode({"sub": sub}), headers)
        response = connection.getresponse()
        return response.status, response.read()

    def sign_in(self, sub: str) -> str:
        return str(json.loads(self.post("/sign-in", sub)[1])["access_token"])

    def sign_out(self, sub: str) -> int:
        """Returns streamcut's answer to the provider's event."""
        return self.post("/sign-out", sub)[0]

    def get(self, path: str, token: str) -> HTTPResponse:
        connection = HTTPConnection("127.0.0.1", self.envoy_port, timeout=60)
        connection.request("GET", path, headers={"Authorization": f"Bearer {token}", "Connection": "close"})
        return connection.getresponse()

    def is_revoked(self, token: str) -> bool:
        """Asks twice, since Envoy takes the replicas in turn."""
        responses = [self.get("/", token) for _ in range(2)]
        return [(response.status, response.read()) for response in responses] == [(401, b"revoked")] * 2


class Stream(threading.Thread):
    """Reads one feed. The thread lives for as long as the stream does."""

    def __init__(self, demo: Demo, token: str) -> None:
        super().__init__(daemon=True)
        self.response = demo.get(FEED, token)
        self.is_admitted = self.response.status == 200
        self.start()

    def run(self) -> None:
        try:
            while self.response.read1():
                pass
        except (HTTPException, ConnectionError):
            pass

    def ends_within(self, seconds: float) -> bool:
        self.join(seconds)
        return not self.is_alive()


class Regular(threading.Thread):
    """Holds a stream, and opens another whenever it ends, until the token is refused."""

    def __init__(self, demo: Demo, sub: str) -> None:
        super().__init__(daemon=True)
        self.demo, self.token = demo, demo.sign_in(sub)
        self.stream = Stream(demo, self.token)
        self.ended = self.turned_away = 0
        self.start()

    def run(self) -> None:
        while self.stream.response.status != 401:
            self.stream.join()
            if self.stream.is_admitted:
                self.ended += 1
            else:
                self.turned_away += 1
                time.sleep(0.5)
            self.stream = Stream(self.demo, self.token)

    def is_streaming(self) -> bool:
        return self.stream.is_admitted and self.stream.is_alive()


class Leavers(threading.Thread):
    """Signs one user after another in and out, and demands that each one's streams end."""

    def __init__(self, demo: Demo, name: str) -> None:
        super().__init__(name=name, daemon=True)
        self.demo = demo
        self.tokens: list[str] = []
        self.retries = 0
        self.problem = "the sign-outs stopped early"
        self.stopping = threading.Event()
        self.start()

    def run(self) -> None:
        try:
            while not self.stopping.wait(0.3):
                self.leave(f"{self.name}-{len(self.tokens)}")
            self.problem = ""
        except Failure as failure:
            self.problem = str(failure)

    def leave(self, sub: str) -> None:
        token = self.demo.sign_in(sub)
        streams = [Stream(self.demo, token) for _ in range(2)]
        expect(all(stream.is_admitted for stream in streams), f"{sub} was not admitted")
        deadline = time.monotonic() + 60
        # As a transmitter does, while Redis is away.
        while (status := self.demo.sign_out(sub)) != 202:
            expect(status == 503 and time.monotonic() < deadline, f"the sign-out of {sub} was answered with {status}")
            self.retries += 1
            time.sleep(0.5)
        expect(all(stream.ends_within(10) for stream in streams), f"a stream of {sub} outlived the sign-out")
        self.tokens.append(token)

    def finish(self) -> None:
        self.stopping.set()
        self.join()
        expect(not self.problem, self.problem)
        expect(self.tokens, "nobody was signed out")
