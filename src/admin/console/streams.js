// Who holds streams, and which.

import { get } from "./api.js";
import { h } from "./dom.js";
import { empty, gaps, pager, revokeLink, searchBox, table, who } from "./parts.js";
import { ago, count, theirs, value } from "./words.js";

const PEOPLE_PER_PAGE = 50;
const STREAMS_PER_PAGE = 20;

function streamRow(stream, me) {
  const session = { claim: "sid", value: stream.sid, issuer: stream.issuer };
  return [
    [h("span.muted", theirs(stream.host)), theirs(stream.path)],
    stream.client_address ? value(stream.client_address) : "–",
    ago(stream.opened_at),
    stream.sid ? value(stream.sid) : "–",
    theirs(stream.replica),
    me.mayRevoke && stream.sid && revokeLink(session, "End session"),
  ];
}

function personItem(person, search, me) {
  const held = h("div.held", { hidden: true });
  const query = { [person.claim]: person.value || "true", issuer: person.issuer, search, limit: STREAMS_PER_PAGE };
  const titles = ["Stream", "Client", "Opened", "Session", "Replica", ""];
  const show = (page) => [
    gaps(page),
    page.items.length ? table(titles, page.items.map((stream) => streamRow(stream, me))) : h("p.entry.muted", "None is open any more."),
  ];
  const load = pager(held, (next) => get("streams", { ...query, next }), show);
  const click = () => {
    held.hidden = !held.hidden;
    toggle.setAttribute("aria-expanded", !held.hidden);
    if (!held.hidden) load();
  };
  const toggle = h("button.quiet", { type: "button", "aria-expanded": "false", click }, count(person.streams, "stream"));
  const revoke = me.mayRevoke && revokeLink(person, "Revoke", label(person));
  return h("li", h("div.entry", who(person, me.issuers.length > 1), toggle, revoke), held);
}

const label = (person) => person.name ?? person.email ?? person.username ?? person.value;

export function streams({ me, parameters }) {
  let search = parameters.get("search") ?? "";
  const results = h("section.card.flush");
  const nothing = () =>
    search
      ? empty("No open stream matches", "Try a shorter part of a name, an address or an id.")
      : empty("No stream is open", "Streams appear here while Envoy passes them through streamcut.");
  const show = (page) => {
    const people = page.items.toSorted((one, other) => label(one).localeCompare(label(other)));
    const summary = h("header.muted.small", { role: "status" }, count(page.streams, search ? "matching stream" : "open stream"));
    if (!people.length) return page.complete ? nothing() : gaps(page);
    return [gaps(page), summary, h("ul.list", people.map((person) => personItem(person, search, me)))];
  };
  const load = pager(results, (next) => get("people", { search, next, limit: PEOPLE_PER_PAGE }), show);
  const box = searchBox("streams", parameters, "Search by name, e-mail, id, any other claim, path or address", (text) => {
    search = text;
    load();
  });
  load();
  const refresh = h("button.quiet", { type: "button", click: load }, "Refresh");
  return h("div.stack", h("div.row.spread", h("h1", "Streams"), refresh), box, results);
}
