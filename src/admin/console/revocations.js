// What is in force, by whom and until when; and the two ways to let somebody back in.

import { get, post, selector } from "./api.js";
import { address, h } from "./dom.js";
import { confirmation, empty, gaps, notice, pager, pill, searchBox, who } from "./parts.js";
import { showReceipt } from "./receipt.js";
import { effect, moment, theirs, value } from "./words.js";

const PER_PAGE = 50;
const WAIT = "1s";

function unblock(record) {
  confirmation({
    title: "Unblock",
    text: [who(record, true), h("p", "They can sign in again. Their tokens from before now stay out.")],
    verb: "Unblock",
    act: async (reason) => showReceipt(await post("unblock", { ...selector(record), reason, wait: WAIT })),
  });
}

async function withdraw(record, id) {
  const named = await get("revocations", { id, limit: 2 }).catch(() => null);
  const isAlone = named?.items.length === 1 && !named.next;
  const others = !isAlone && notice("warn", null, "This revocation may name other values too, and is taken back for all of them.");
  confirmation({
    title: "Withdraw this revocation",
    text: [who(record, true), h("p", "Tokens that only it covers work again, even stolen ones. Other revocations stay in force."), others],
    verb: "Withdraw",
    act: async (reason) => showReceipt(await post(`revocations/${id}/withdraw`, { reason, wait: WAIT })),
  });
}

/** The rules that one revocation made, such as a cut-off and a block. */
function revocationItem(record, rules, me) {
  const [{ id, by, reason }] = rules;
  const origin = h("div.muted.small", "By ", theirs(by), reason && [": ", theirs(reason)], id && [" · ", value(id)]);
  const button = me.mayRevoke && id && h("button.quiet", { type: "button", click: () => withdraw(record, id) }, "Withdraw");
  return h("li.entry", h("div", rules.map((rule) => h("div", effect(rule))), origin), button);
}

export function recordItem(record, me) {
  const newestFirst = record.rules.toSorted((one, other) => other.at.localeCompare(one.at));
  const byRevocation = Map.groupBy(newestFirst, (rule) => rule.id ?? rule);
  const kept = record.kept_until && h("span.muted.small", "Kept until ", moment(record.kept_until));
  const button = me.mayRevoke && record.blocked && h("button.quiet", { type: "button", click: () => unblock(record) }, "Unblock");
  const head = h("div.entry", who(record, me.issuers.length > 1), kept, record.blocked && pill("bad", "Blocked"), button);
  return h("li", head, h("ul.rules.stack.tight", [...byRevocation.values()].map((rules) => revocationItem(record, rules, me))));
}

export function revocations({ me, parameters }) {
  let [search, id] = [parameters.get("search"), parameters.get("id")];
  const results = h("section.card.flush");
  const scope = h("p.muted", { hidden: !id }, "Only the records of ", value(id), ". ", h("a", { href: address("revocations") }, "Show all"));
  const nothing = () =>
    search || id
      ? empty("No revocation in force matches", "It may have been withdrawn, or have expired with the tokens that it covered.")
      : empty("No revocation is in force", "Sign-outs from your provider and revocations by operators appear here.");
  const show = (page) => [gaps(page), page.items.length ? h("ul.list", page.items.map((record) => recordItem(record, me))) : page.complete && nothing()];
  const load = pager(results, (next) => get("revocations", { search, id, next, limit: PER_PAGE }), show);
  const box = searchBox("revocations", parameters, "Search by value, name, reason, operator or id", (text) => {
    [search, id, scope.hidden] = [text, null, true];
    load();
  });
  load();
  const refresh = h("button.quiet", { type: "button", click: load }, "Refresh");
  const byOperators = h("a.button.quiet", { href: address("revocations", { search: "operator" }) }, "Only by operators");
  return h("div.stack", h("div.row.spread", h("h1", "Revocations"), h("div.row", byOperators, refresh)), box, scope, results);
}
