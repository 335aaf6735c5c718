"""What scripts/test-chart checks."""

import json
import os
import re
import tempfile
import unittest
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from rendering import CHART, Rendering, output_of, parse_yaml, run, template

STREAMCUT = os.environ["STREAMCUT_BIN"]
LEAST = ("config.issuers[0].issuer=https://idp.example.com", "config.issuers[0].audiences[0]=api")
EVERY = "--values=helm/test/every-option.yaml"
DEMO = "demo.enabled=true"
OWN_REDIS = (*LEAST, "redis.enabled=false")
SIDECAR = ("istio.sidecars[0].namespace=apps", "istio.sidecars[0].labels.app=chat")
GATEWAY = ("envoyGateway.gateways[0].name=public", "envoyGateway.gateways[0].namespace=gateways")


def tls_on(port: str) -> tuple[str, ...]:
    files = f"config.tls.{port}.cert_file=/secrets/tls/tls.crt", f"config.tls.{port}.key_file=/secrets/tls/tls.key"
    return *files, "secretMounts[0]=tls"


GOOD = [
    LEAST,
    (EVERY,),
    (DEMO,),
    (*LEAST, "existingSecret=mine", "redis.persistence.enabled=false", "networkPolicy.enabled=false"),
    (*LEAST, *tls_on("metrics"), *tls_on("processor"), "redis.persistence.storageClass=fast"),
    (*OWN_REDIS, "config.store.url_file=/secrets/other/url", "secretMounts[0]=other"),
]
# What the message must hold, and the values.
BAD = [
    ("config.issuers is required", ()),
    ("audiences", LEAST[:1]),
    ("replicaCount", (*LEAST, "replicaCount=3")),
    ("replicas", (*LEAST, "replicas=0")),
    ("max_stalenes", (*LEAST, "config.store.max_stalenes=1m")),
    ("max_staleness", (*LEAST, "config.store.max_staleness=60")),
    ("drain_spread", (*LEAST, "config.streams.drain_spread=soon")),
    ("processor", (*LEAST, "config.listen.processor=127.0.0.1:9001")),
    ("mode", (*LEAST, "istio.mode=bodies")),
    ("labels", (*LEAST, SIDECAR[0])),
    ("config.name", (*LEAST, "config.name=one")),
    ("config.store.path", (*LEAST, "config.store.path=a.db")),
    ("config.log.audit_path", (*LEAST, "config.log.audit_path=/audit")),
    ("config.store.url is for your own Redis", (*LEAST, "config.store.url=redis://mine")),
    ("config.store.url or", OWN_REDIS),
    ("config.store.url_file must be", (*OWN_REDIS, "config.store.url_file=/secrets/unmounted/url")),
    ("config.store.password and password_file", (EVERY, "config.store.password_file=/secrets/other/token")),
    ("config.admin.tokens", (EVERY, "config.admin.tokens[0].name=chart")),
    ("demo.enabled trusts", (*LEAST, DEMO)),
    ("demo.enabled trusts", (*SIDECAR, DEMO)),
    ("config.tls.events", (DEMO, *tls_on("events"))),
    ("config.tls.processor", (*LEAST, *SIDECAR, *tls_on("processor"))),
    ("config.tls.metrics", (*LEAST, *GATEWAY, *tls_on("metrics"))),
    ("serviceMonitor.enabled", (*LEAST, *tls_on("metrics"), "serviceMonitor.enabled=true")),
    ("client_ca_file", (*LEAST, *tls_on("metrics"), "config.tls.metrics.client_ca_file=/secrets/tls/tls.crt")),
    ("ingress.host", (*LEAST, "ingress.enabled=true")),
    ("httpRoute.host", (*LEAST, "httpRoute.enabled=true")),
    ("httpRoute.parentRefs", (*LEAST, "httpRoute.enabled=true", "httpRoute.host=a.example")),
    ("networkPolicy.processorFrom", (*LEAST, "--set-json=networkPolicy.processorFrom=[]")),
]


def strict_tables(schema: Any, path: str = "") -> Iterator[tuple[str, set[str]]]:
    """The TOML header of each table with fixed keys, and those keys."""
    table = schema.get("items", schema)
    if "properties" in table:
        yield f"[[{path}]]" if "items" in schema else f"[{path}]" if path else "", set(table["properties"])
        for key, inner in table["properties"].items():
            yield from strict_tables(inner, f"{path}.{key}".lstrip("."))


class Chart(unittest.TestCase):
    maxDiff = None

    def setUp(self) -> None:
        folder = tempfile.TemporaryDirectory()
        self.addCleanup(folder.cleanup)
        self.folder = Path(folder.name)

    def own_secrets(self) -> dict[str, dict[str, str]]:
        certificate, key = self.folder / "tls.crt", self.folder / "tls.key"
        request = ["req", "-x509", "-nodes", "-newkey", "rsa:2048", "-subj", "/CN=test"]
        output_of("openssl", *request, "-out", str(certificate), "-keyout", str(key))
        return {
            "tls": {file.name: file.read_text() for file in (certificate, key)},
            "other": {"token": "a token of some length", "url": "redis://mine"},
            "mine": {"admin-token": "another token of some length", "redis-password": "password"},
        }

    def test_lint_passes(self) -> None:
        for values in (EVERY, f"--set={DEMO}"):
            output_of(os.environ["HELM"], "lint", "--strict", CHART, values)

    def test_streamcut_loads_each_rendered_configuration(self) -> None:
        secrets = self.own_secrets()
        for values in GOOD:
            with self.subTest(values):
                config = Rendering(*values).mount(self.folder / "pod", secrets)
                output_of(STREAMCUT, "check", "--offline", "--config", str(config))

    def test_bad_values_fail_by_name(self) -> None:
        for named, values in BAD:
            with self.subTest(values):
                done = run(*template(*values))
                self.assertNotEqual(done.returncode, 0)
                self.assertIn(named, done.stdout)

    def test_the_schema_has_the_keys_that_streamcut_reads(self) -> None:
        schema = json.loads(Path(CHART, "values.schema.json").read_text())["properties"]["config"]
        config = self.folder / "streamcut.toml"
        for header, keys in strict_tables(schema):
            with self.subTest(header):
                parent = "[[transmitters]]" if header.startswith("[transmitters.") else ""
                config.write_text(f"{parent}\n{header}\nlike_no_key_at_all = 1\n")
                said = run(STREAMCUT, "check", "--offline", "--config", str(config)).stdout
                (known,) = re.findall(r"the keys here are (.*)", said)
                self.assertEqual(keys, set(known.split(", ")))

    def test_secrets_stand_only_in_the_secret(self) -> None:
        rendering = Rendering(EVERY)
        self.assertNotIn("hunter2", json.dumps(rendering.objects))
        folder = rendering.mount(self.folder / "pod", self.own_secrets()).parent
        self.assertIn('hunter2 "quoted" \\ and long', [file.read_text() for file in folder.iterdir()])

    def test_pods_restart_only_for_what_cannot_be_reloaded(self) -> None:
        before = Rendering(EVERY).pod
        reloadable = Rendering(
            EVERY,
            "config.issuers[0].audiences[0]=other",
            "config.transmitters[0].authorization=other",
            "config.routes[0].prefix=/other/",
            "config.admin.receipt_timeout=3s",
            "config.streams.token=required",
            "config.streams.token_from=authorization",
            "config.store.password=other",
            "config.store.url=rediss://me:other@sentinel-0:26379",
            "ingress.enabled=false",
            "replicas=5",
        )
        self.assertEqual(before, reloadable.pod)
        for value in ("config.streams.enforce=false", "config.store.url=rediss://me:hunter2@elsewhere:26379"):
            self.assertNotEqual(before, Rendering(EVERY, value).pod, value)

    def test_the_grace_period_fits_the_drain(self) -> None:
        for values, drain in ((LEAST, 5 + 20), ((EVERY,), 1.5 + 150)):
            spare = Rendering(*values).pod["spec"]["terminationGracePeriodSeconds"] - drain
            self.assertTrue(8 < spare < 12, spare)

    def test_an_empty_list_of_peers_opens_no_port(self) -> None:
        rules = Rendering(EVERY).one("NetworkPolicy")["spec"]["ingress"]
        is_limited = {rule["ports"][0]["port"]: bool(rule.get("from")) for rule in rules}
        self.assertEqual(is_limited, {9001: True, 9002: False, 9004: True})

    def test_the_longest_release_name_gives_valid_and_distinct_names(self) -> None:
        services = Rendering(DEMO, release="a" * 53).all("Service")
        names = {service["metadata"]["name"] for service in services}
        self.assertEqual(len(names), len(services))
        self.assertLessEqual(max(map(len, names)), 63)

    def test_monitoring_holds_the_shipped_files(self) -> None:
        rendering = Rendering(EVERY)
        (alerts,) = parse_yaml(Path(CHART, "files/alerts.yaml").read_text())
        self.assertEqual(rendering.one("PrometheusRule")["spec"], alerts)
        dashboard = rendering.one("ConfigMap", "streamcut-dashboard")["data"]["streamcut.json"]
        self.assertEqual(json.loads(dashboard), json.loads(Path(CHART, "files/dashboard.json").read_text()))

    def test_istio_gets_what_envoy_config_prints(self) -> None:
        for mode, trial in (("messages", []), ("headers", []), ("messages", ["--trial"])):
            values = f"istio.mode={mode}", f"config.streams.enforce={json.dumps(not trial)}"
            (envoy_filter,) = Rendering(*LEAST, *SIDECAR, *values).all("EnvoyFilter")
            cluster, http_filter, _ = (patch["patch"]["value"] for patch in envoy_filter["spec"]["configPatches"])
            flags = "--address=streamcut.streamcut.svc:9001", f"--mode={mode}", *trial
            (printed,) = parse_yaml(output_of(STREAMCUT, "envoy-config", *flags))
            self.assertEqual((cluster, http_filter), (printed["cluster"], printed["http_filter"]))

    def test_the_plain_examples_match_the_chart(self) -> None:
        rendering = Rendering(*LEAST, *SIDECAR, *GATEWAY)
        for name in ("istio", "envoy-gateway"):
            for example in parse_yaml(Path(f"envoy-config/{name}.yaml").read_text()):
                (rendered,) = rendering.all(example["kind"])
                self.assertEqual(example["spec"], rendered["spec"])
                self.assertEqual(example["metadata"]["namespace"], rendered["metadata"]["namespace"])

    def test_envoy_accepts_the_demo(self) -> None:
        for mode in ("messages", "headers"):
            deployment = Rendering(DEMO, f"demo.mode={mode}").one("Deployment", "streamcut-demo-envoy")
            _, *arguments = deployment["spec"]["template"]["spec"]["containers"][0]["command"]
            output_of(os.environ["ENVOY_BIN"], "--mode", "validate", *arguments)


if __name__ == "__main__":
    unittest.main()
