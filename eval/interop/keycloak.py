"""Trials against Keycloak: by its directory, back-channel logout and SSF, and behind two proxies, each in a realm."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import keycloak_directory
import keycloak_incident
import oauth2_filter
import oauth2_proxy
from gateway import Gateway
from keycloak_realm import ADMIN, PASSWORD, RECEIVER_ID, RECEIVER_SECRET, Realm
from processes import HOST, eventually, free_ports, server
from sign_in import CLIENT_ID, Session
from trials import EVERYONE, NOTHING, SESSION, USER, Step, Trial, claim, run_all

LOGOUT, PUSH, POLL = "back-channel logout", "SSF push", "SSF poll"
SET_UPS = {"logout": [LOGOUT], "push": [PUSH], "poll": [POLL], "both": [LOGOUT, POLL]}
Row = tuple[str, list[Step], int]

SETTINGS = """
[[issuers]]
issuer = "{issuer}"
audiences = ["api"]

[[transmitters]]
issuer = "{issuer}"
audiences = ["{receiver}"]
logout_audiences = ["{client}"]
"""

STREAM_SETTINGS = """authorization = "{secret}"

[transmitters.stream]
{delivery}
token_url = "{issuer}/protocol/openid-connect/token"
client_id = "{receiver}"
client_secret = "{secret}"
scope = "ssf.read ssf.manage"
"""

OPTIONS = [
    "--db=dev-mem",
    "--features=ssf",
    # Events are pushed in batches, by default every 30 s.
    "--spi-ssf-transmitter--default--outbox-drainer-interval=1s",
    # Keycloak's setting for a receiver on plain http.
    "--spi-ssf-transmitter--default--allow-insecure-push-targets=true",
]


@contextmanager
def running(log: Path) -> Iterator[str]:
    """Gives its base URL."""
    port = free_ports(1)[0]
    base = f"http://{HOST}:{port}"
    script = f"{os.environ['KEYCLOAK_HOME']}/bin/kc.sh"
    command = [script, "start-dev", f"--http-host={HOST}", f"--http-port={port}", *OPTIONS]
    env = {"KC_BOOTSTRAP_ADMIN_USERNAME": ADMIN, "KC_BOOTSTRAP_ADMIN_PASSWORD": PASSWORD}
    with server(command, f"{base}/realms/master", log, env):
        yield base


def run(folder: Path) -> Iterator[bool]:
    with running(folder / "keycloak.log") as base:
        yield from keycloak_incident.run(folder, base)
        yield from keycloak_directory.run(folder, base)
        yield from oauth2_proxy.run(folder, base)
        yield from oauth2_filter.run(folder, base)
        for name, channels in SET_UPS.items():
            realm = Realm(base, name, has_ssf=channels != [LOGOUT])
            yield from _run_realm(realm, channels, Gateway(folder / f"keycloak-{name}"))


def _run_realm(realm: Realm, channels: list[str], gateway: Gateway) -> Iterator[bool]:
    by_logout, by_ssf = LOGOUT in channels, channels != [LOGOUT]
    realm.add_application(gateway.logout_url if by_logout else None)
    if by_ssf:
        realm.add_receiver(gateway.push_url)
    settings = (SETTINGS + STREAM_SETTINGS if by_ssf else SETTINGS).format(
        issuer=realm.issuer,
        client=CLIENT_ID,
        receiver=RECEIVER_ID,
        secret=RECEIVER_SECRET,
        delivery=f'push_url = "{gateway.push_url}"' if PUSH in channels else 'delivery = "poll"',
    )
    with gateway.running(settings):
        if by_ssf and not eventually(lambda: gateway.metric("transmitter_state", state="healthy") == 1, 90):
            raise RuntimeError("the SSF stream was not created and verified")
        title = f"Keycloak {realm.version()}, {' and '.join(channels)}"
        yield from run_all(title, _trials(realm, gateway, by_logout, by_ssf), realm, gateway)


def _trials(realm: Realm, gateway: Gateway, by_logout: bool, by_ssf: bool) -> list[Trial]:
    def ends(logout: int, ssf: int) -> int:
        return max(logout if by_logout else NOTHING, ssf if by_ssf else NOTHING)

    def revoke_user(session: Session) -> None:
        gateway.revoke("--sub", claim(session.access_token, "sub"))

    def revoke_all(_: Session) -> None:
        gateway.revoke("--all")

    # NOTHING is checked too, so that a release which starts to send an event is noticed.
    let_back_in: list[Row] = [
        ("the user signs out", [realm.sign_out], SESSION),
        # Keycloak's SSF listener throws on these two, whose logout events have no details.
        ("  with no post_logout_redirect_uri", [realm.sign_out_without_redirect], ends(SESSION, NOTHING)),
        ("the user signs out all devices", [realm.sign_out_all_devices], ends(USER, NOTHING)),
        ("admin ends one session", [realm.end_session], ends(SESSION, NOTHING)),
        ("admin ends all of the user's sessions", [realm.end_sessions_of_user], USER),
        ("admin resets the password", [realm.reset_password], ends(NOTHING, USER)),
    ]
    kept_out: list[Row] = [
        ("admin disables the user", [realm.disable_user], NOTHING),
        ("  after ending the user's sessions", [realm.end_sessions_of_user, realm.disable_user], USER),
        ("admin deletes the user", [realm.delete_user], NOTHING),
        ("  after ending the user's sessions", [realm.end_sessions_of_user, realm.delete_user], USER),
        ("  then streamcut revoke --sub", [realm.delete_user, revoke_user], USER),
    ]
    return [
        *(Trial(*row) for row in let_back_in),
        *(Trial(*row, can_sign_in_again=False) for row in kept_out),
        Trial("admin ends all of the realm's sessions", [realm.end_sessions_of_realm], NOTHING),
        # Last, since its cut-off is clock_skew ahead, and refuses new sign-ins until then.
        Trial(
            "  then streamcut revoke --all",
            [realm.end_sessions_of_realm, revoke_all],
            EVERYONE,
            can_sign_in_again=False,
        ),
    ]
