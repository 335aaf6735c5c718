"""Envoy on the shipped configuration, with streamcut beside it and the demo service behind it."""

import os
import re
import secrets
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from processes import HOST, eventually, free_ports, server
from web import Browser

ENVOY_CONFIG = Path(__file__).parents[2] / "envoy-config" / "messages.yaml"


class Gateway:
    """Its ports are known before it runs, since a provider must be told where to send events."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        names = ("proxy", "envoy_admin", "service", "processor", "events", "admin", "metrics")
        self._ports = dict(zip(names, free_ports(len(names)), strict=True))
        self._admin_token = secrets.token_hex()
        self.port = self._ports["proxy"]
        self.logout_url = self._url("events", "/oidc/backchannel-logout")
        self.push_url = self._url("events", "/ssf/events")

    @contextmanager
    def running(self, provider_settings: str) -> Iterator[None]:
        self._folder.mkdir()
        service = [os.environ["STREAMCUT_EVAL_BIN"], "service", "--listen", self._address("service")]
        streamcut = [os.environ["STREAMCUT_BIN"], "serve", "--config", self._streamcut_config(provider_settings)]
        envoy = [os.environ["ENVOY_BIN"], "-c", self._envoy_config(), "--disable-hot-restart", "--concurrency", "1"]
        with (
            server(service, self._url("service", "/"), self._folder / "service.log"),
            server(streamcut, self._url("metrics", "/readyz"), self._folder / "streamcut.log"),
            server(envoy, self._url("envoy_admin", "/ready"), self._folder / "envoy.log"),
        ):
            if not eventually(lambda: Browser().send("GET", self._url("proxy", "/")).status == 401, 30):
                raise RuntimeError("Envoy does not ask for a token")
            yield

    def metric(self, name: str, **labels: str) -> int:
        """Summed over the series that have these labels."""
        lines = Browser().send("GET", self._url("metrics", "/metrics")).ok().text.splitlines()
        wanted = [f'{label}="{value}"' for label, value in labels.items()]
        series = (line for line in lines if line.startswith(f"streamcut_{name}{{"))
        return sum(int(line.split()[-1]) for line in series if all(label in line for label in wanted))

    def revoke(self, *selector: str) -> None:
        command = [os.environ["STREAMCUT_BIN"], "revoke", *selector, "--yes", "--admin", self._url("admin", "")]
        env = {**os.environ, "STREAMCUT_ADMIN_TOKEN": self._admin_token}
        subprocess.run(command, env=env, check=True, stdout=subprocess.DEVNULL)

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

    def _envoy_config(self) -> str:
        shipped = {"10000": "proxy", "9901": "envoy_admin", "9001": "processor", "8080": "service"}
        text = re.sub(r"(?<=port_value: )\d+", lambda old: str(self._ports[shipped[old[0]]]), ENVOY_CONFIG.read_text())
        path = self._folder / "envoy.yaml"
        path.write_text(text)
        return str(path)
