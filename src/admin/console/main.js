// The page's frame, and which view an address leads to.

import { get, hasToken, signOut } from "./api.js";
import { address, fill, h } from "./dom.js";
import { explain } from "./explain.js";
import { overview } from "./overview.js";
import { empty, failed, loading, pill } from "./parts.js";
import { forget as forgetPlots } from "./plot.js";
import { forget as forgetReceipt, receipt } from "./receipt.js";
import { revocations } from "./revocations.js";
import { revoke } from "./revoke.js";
import { signInView } from "./sign-in.js";
import { streams } from "./streams.js";
import { theirs } from "./words.js";

const VIEWS = new Map([
  ["overview", { title: "Overview", build: overview }],
  ["streams", { title: "Streams", build: streams }],
  ["revoke", { title: "Revoke", build: revoke, acts: true }],
  ["revocations", { title: "Revocations", build: revocations }],
  ["explain", { title: "Explain", build: explain }],
  ["receipt", { title: "Receipt", build: receipt, isUnlisted: true }],
]);
const NOWHERE = { title: "Not found", build: () => h("section.card", empty("There is no such view", "Pick one above.")) };

const [top, main] = [h("div"), h("main", { tabindex: -1 })];
let me = null;

function frame(title, current) {
  document.title = `${title} · streamcut`;
  const isListed = ([, view]) => !view.isUnlisted && (me.mayRevoke || !view.acts);
  const link = ([name, view]) => h("a", { href: address(name), "aria-current": name === current && "page" }, view.title);
  const leave = h("button.quiet", { type: "button", click: () => signOut() }, "Sign out");
  fill(
    top,
    h("div.brand", h("img", { src: "icon.svg", alt: true, width: 26, height: 26 }), "streamcut"),
    me && h("nav", { "aria-label": "Views" }, [...VIEWS].filter(isListed).map(link)),
    me && h("div.account.row.small", h("span.muted", theirs(me.name)), !me.mayRevoke && pill("plain", "Read only"), leave),
  );
}

function route() {
  if (!me) return;
  const [, path, query] = location.hash.match(/^#?\/?([^?]*)\??(.*)$/s);
  const name = path || "overview";
  const view = VIEWS.get(name) ?? NOWHERE;
  frame(view.title, name);
  fill(main, view.build({ me, parameters: new URLSearchParams(query) })).focus({ preventScroll: true });
  scrollTo(0, 0);
}

function enter(account) {
  me = { ...account, mayRevoke: account.role === "revoke" };
  route();
}

function askForToken(why) {
  me = null;
  forgetPlots();
  forgetReceipt();
  frame("Sign in");
  fill(main, signInView(why, enter)).querySelector("input").focus();
}

function start() {
  if (!hasToken()) return askForToken();
  frame("Loading");
  fill(main, loading());
  get("me").then(enter, (error) => hasToken() && fill(main, h("section.card", failed(error, start))));
}

document.body.append(h("header.top", top), main);
addEventListener("hashchange", route);
addEventListener("signed-out", (event) => askForToken(event.detail));
start();
