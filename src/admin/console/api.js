// Calls the admin API. The token stays in this tab's session storage, and travels only in a header.

const KEY = "streamcut.token";
const READ_WITHIN = 15_000;
const ACT_WITHIN = 200_000;

export class Failure extends Error {
  constructor(message, status) {
    super(message);
    this.status = status;
  }
}

export const hasToken = () => sessionStorage.getItem(KEY) !== null;

export async function signIn(token) {
  const me = await call("me", { token });
  sessionStorage.setItem(KEY, token);
  return me;
}

export function signOut(why) {
  sessionStorage.removeItem(KEY);
  dispatchEvent(new CustomEvent("signed-out", { detail: why }));
}

export function get(path, query = {}) {
  return call(`${path}?${new URLSearchParams(Object.entries(query).filter(([, value]) => value))}`, {});
}

export function post(path, body) {
  return call(path, { body });
}

async function call(path, { body, token }) {
  const response = await fetch(`../v1/${path}`, {
    method: body ? "POST" : "GET",
    headers: { authorization: `Bearer ${token ?? sessionStorage.getItem(KEY)}`, "content-type": "application/json" },
    body: body && JSON.stringify(body),
    redirect: "error",
    signal: AbortSignal.timeout(body ? ACT_WITHIN : READ_WITHIN),
  }).catch(() => null);
  if (!response) throw new Failure("This replica does not answer.", 0);
  const answer = await response.json().catch(() => null);
  // A receipt is an answer even when it says that nothing is stored.
  if (answer && (response.ok || answer.stored === false)) return answer;
  if (response.status === 401 && !token && hasToken()) signOut("The token is no longer accepted. Sign in again.");
  throw new Failure(answer?.error ?? `The server answered ${response.status}, and not as streamcut does.`, response.status);
}

/** The fields of a request that name this claim and value. */
export function selector({ claim, value, issuer }) {
  if (claim === "all") return { all: true, issuer };
  if (claim.startsWith("claim:")) return { claim: { name: claim.slice("claim:".length), value }, issuer };
  return { [claim]: value, issuer };
}
