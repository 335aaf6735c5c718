"""The runbook against Keycloak, whose subjects are UUIDs: a name typed for the subject, the right one, and an undo."""

from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from gateway import Gateway
from keycloak_realm import Realm
from processes import eventually
from streams import SSE, Credential, Stream, are_ticking
from trials import PATIENCE

SETTINGS = """
[[issuers]]
issuer = "{issuer}"
audiences = ["api"]
"""


def run(folder: Path, base: str) -> Iterator[bool]:
    realm, gateway = Realm(base, "incident", has_ssf=False), Gateway(folder / "keycloak-incident")
    realm.add_application(None)
    print(f"\nKeycloak {realm.version()}, an operator's mistakes", flush=True)
    with gateway.running(SETTINGS.format(issuer=realm.issuer)):
        for name, holds in _steps(realm, gateway):
            print(f"  {name:<69}  {'ok' if holds else 'FAILED'}", flush=True)
            yield holds


def _steps(realm: Realm, gateway: Gateway) -> Iterator[tuple[str, bool]]:
    user = realm.new_user()
    sub, credential = realm.id_of(user), Credential.bearer(realm.sign_in(user).access_token)
    with closing(Stream(gateway.port, SSE, credential)) as stream:
        found = gateway.listing("streams", "--search", user[2:]) if are_ticking([stream]) else []
        yield "a search by a part of the user name finds the subject", [one["sub"] for one in found] == [sub]

        slip = gateway.answer("revoke", "--sub", user, "--block")
        near = [one["value"] for one in slip["near_matches"]]
        yield "the user name as --sub is unseen, and the subject is suggested", slip["values_unseen"] == 1 and near == [sub]

        mistake = gateway.answer("revoke", "--email", f"{user}@example.com")
        yield "--email ends the stream", eventually(lambda: bool(stream.ended_at), PATIENCE)

    with closing(Stream(gateway.port, SSE, credential)) as refused:
        yield "  and keeps the token out", refused.status == 401
    gateway.answer("withdraw", mistake["id"])
    with closing(Stream(gateway.port, SSE, credential)) as again:
        yield "after withdraw the same token opens a stream", are_ticking([again])
    yield "status says guarded", gateway.answer("status")["verdict"] == "guarded"
