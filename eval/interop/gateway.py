"""Envoy wired as streamcut prints it, with streamcut beside it and the demo service behind it."""

import json
import os
import secrets
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from processes import HOST, eventually, free_ports, server
from web import Browser
from wiring import Wiring


def envoy_version(envoy: str | None = None) -> str:
    said = subprocess.check_output([envoy or os.environ["ENVOY_BIN"], "--version"], text=True)
    return said.rpartition(": ")[2].split("/")[1]


def every_envoy() -> dict[str, str]:
    """The program of each supported release, by its version."""
    return {envoy_version(envoy): envoy for envoy in os.environ["ENVOY_BINS"].splitlines()}


class Gateway:
    """Its ports are known before it runs, since a provider must be told where to send events."""

    def __init__(self, folder: Path, envoy: str | None = None) -> None:
        self._folder, self._envoy = folder, envoy or os.environ["ENVOY_BIN"]
        names = ("proxy", "envoy_admin", "service", "processor", "events", "admin", "metrics")
        self._ports = dict(zip(names, free_ports(len(names)), strict=True))
        self._admin_token = secrets.token_hex()
        self.port = self._ports["proxy"]
        self.service_port = self._ports["service"]
        self.origin = self._url("proxy", "")
        self.logout_url = self._url("events", "/oidc/backchannel-logout")
        self.push_url = self._url("events", "/ssf/events")
        self.webhooks_url = self._url("events", "/webhooks")

    @contextmanager
    def running(self, provider_settings: str, wiring: Wiring | None = None) -> Iterator[None]:
        self._folder.mkdir()
        service = [os.environ["STREAMCUT_EVAL_BIN"], "service", "--listen", self._address("service")]
        streamcut = [os.environ["STREAMCUT_BIN"], "serve", "--config", self._streamcut_config(provider_settings)]
        bootstrap = self._envoy_config(wiring or Wiring())
        envoy = [self._envoy, "-c", bootstrap, "--disable-hot-restart", "--concurrency", "1"]
        with (
            server(service, self._url("service", "/"), self._folder / "service.log"),
            server(streamcut, self._url("metrics", "/readyz"), self._folder / "streamcut.log") as self._replica,
            server(envoy, self._url("envoy_admin", "/ready"), self._folder / "envoy.log"),
        ):
            health = self._url("envoy_admin", "/stats?filter=^cluster.streamcut.membership_healthy$")
            if not eventually(lambda: Browser().send("GET", health).text.endswith(": 1\n"), 30):
                raise RuntimeError("Envoy does not reach streamcut")
            yield

    def metric(self, name: str, **labels: str) -> int:
        """Summed over the series that have these labels."""
        lines = Browser().send("GET", self._url("metrics", "/metrics")).ok().text.splitlines()
        wanted = [f'{label}="{value}"' for label, value in labels.items()]
        series = (line for line in lines if line.startswith(f"streamcut_{name}{{"))
        return sum(int(line.split()[-1]) for line in series if all(label in line for label in wanted))

    def revoke(self, *selector: str) -> None:
        self._command("revoke", *selector, "--yes").check_returncode()

    def drain(self) -> None:
        self._replica.terminate()

    def listing(self, what: str, *selector: str) -> list[dict[str, Any]]:
        return list(self.answer(what, *selector)["items"])

    def answer(self, *arguments: str) -> dict[str, Any]:
        done = self._command(*arguments, "--json")
        done.check_returncode()
        return dict(json.loads(done.stdout))

    def check(self, *flags: str, stdin: str = "") -> list[dict[str, str]]:
        """The lines of its report, failures included."""
        files = ["--config", str(self._folder / "streamcut.toml"), "--envoy-admin", self._url("envoy_admin", "")]
        done = self._command("check", *files, *flags, "--json", stdin=stdin)
        if not done.stdout:
            raise RuntimeError(f"streamcut check exited with {done.returncode}; see {self._folder / 'commands.log'}")
        return list(json.loads(done.stdout)["checks"])

    def _command(self, *arguments: str, stdin: str = "") -> subprocess.CompletedProcess[str]:
        command = [os.environ["STREAMCUT_BIN"], *arguments, "--admin", self._url("admin", "")]
        env = {**os.environ, "STREAMCUT_ADMIN_TOKEN": self._admin_token}
        with (self._folder / "commands.log").open("a") as log:
            return subprocess.run(
                command, env=env, input=stdin, stdout=subprocess.PIPE, stderr=log, text=True, check=False
            )

    def _address(self, name: str) -> str:
        return f"{HOST}:{self._ports[name]}"

    def _url(self, name: str, path: str) -> str:
        return f"http://{self._address(name)}{path}"

    def _streamcut_config(self, provider_settings: str) -> str:
        listeners = [f'{name} = "{self._address(name)}"' for name in ("processor", "events", "admin", "metrics")]
        store = ["[store]", f"path = '{self._folder / 'streamcut.db'}'"]
        admin = ["[[admin.tokens]]", 'name = "interop"', f'token = "{self._admin_token}"', 'role = "revoke"']
        path = self._folder / "streamcut.toml"
        path.write_text("\n".join(["[listen]", *listeners, *store, *admin, provider_settings]))
        return str(path)

    def _envoy_config(self, wiring: Wiring) -> str:
        printed = {10000: "proxy", 9901: "envoy_admin", 9001: "processor", 8080: "service"}
        path = self._folder / "envoy.yaml"
        path.write_text(wiring.bootstrap({port: self._ports[name] for port, name in printed.items()}))
        return str(path)
