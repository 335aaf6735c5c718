// A receipt, filling in replica by replica. Only a complete one that is enforced looks like success.

import { get } from "./api.js";
import { address, fill, h, pause, update } from "./dom.js";
import { banner, facts, failed, loading, nearMatches, notice, pill, table } from "./parts.js";
import { count, number, sentence, theirs, value } from "./words.js";

const EVERY = 700;

/** The first answer has warnings that asking again does not give. */
let first = null;

export function showReceipt(receipt) {
  first = receipt;
  location.hash = address("receipt", { id: receipt.id });
}

export function forget() {
  first = null;
}

/** Waiting does not finish such a withdrawal. */
function isUnfinished({ withdraws, complete, replicas }) {
  return Boolean(withdraws) && !complete && replicas.length > 0 && replicas.every(({ confirmed }) => confirmed);
}

function verdict(receipt, of) {
  const [confirmed, all] = [receipt.replicas_confirmed, receipt.replicas.length];
  if (!receipt.stored) return banner("bad", "Not stored", sentence(receipt.error));
  if (isUnfinished(receipt)) return banner("bad", "Incomplete", "Every replica has confirmed, but some tokens are still refused.");
  if (!receipt.complete) {
    const risk = of === "Revocation" ? "Streams may still be running on the others." : "The others may still refuse the tokens.";
    return banner("bad", "Incomplete", `Only ${confirmed} of ${count(all, "replica")} confirmed. ${risk}`);
  }
  if (!receipt.enforced) return banner("bad", "Stored, but not enforced", "A replica only observes. Streams there run on.");
  if (receipt.values_unseen) {
    const which = receipt.values === 1 ? "this value" : `${number(receipt.values_unseen)} of the ${number(receipt.values)} values`;
    const title = receipt.streams_cut ? `Complete, with ${count(receipt.streams_cut, "stream")} cut` : "Stored, but it may name nobody";
    return banner("warn", title, `No replica has seen ${which} lately. If it is wrong, that person's streams run on.`);
  }
  const effect = of === "Revocation" ? `${count(receipt.streams_cut, "stream")} cut.` : `${of} applied.`;
  return banner("good", "Complete", `${effect} Every replica has confirmed.`);
}

function replicaRow({ name, confirmed, streams_cut }) {
  return [h("strong", theirs(name)), confirmed ? pill("good", "Confirmed") : pill("bad", "Not confirmed"), number(streams_cut)];
}

function details(receipt, given, me) {
  const of = (receipt.withdraws && "Withdrawal") || (receipt.unblocks ? "Unblock" : "Revocation");
  const warnings = [...new Set([...receipt.warnings, ...(given?.warnings ?? [])])];
  const isWaiting = receipt.stored && !receipt.complete && !isUnfinished(receipt);
  const about = facts([
    ["Receipt", value(receipt.id)],
    receipt.withdraws && ["Takes back", value(receipt.withdraws)],
    receipt.complete && ["Took", `${receipt.elapsed_ms.toFixed(1)} ms`],
  ]);
  const id = of === "Revocation" ? receipt.id : isUnfinished(receipt) && receipt.withdraws;
  const undo = id && h("a.button", { href: address("revocations", { id }) }, me.mayRevoke ? "View or withdraw" : "View");
  return [
    verdict(receipt, of),
    isWaiting && notice("plain", null, "This page keeps asking. If a replica stays unconfirmed, stop it, which ends its streams."),
    warnings.map((warning) => notice("warn", null, sentence(warning.replace(/; did you mean .*/s, "")))),
    nearMatches(given?.near_matches ?? [], me),
    receipt.replicas.length > 0 && h("section.card.flush", table(["Replica", "State", "Streams cut"], receipt.replicas.map(replicaRow))),
    h("section.card", about),
    h("div.row", undo, h("a.button", { href: address("streams") }, "Back to streams")),
  ];
}

export function receipt({ me, parameters }) {
  const id = parameters.get("id") ?? "";
  const given = first?.id === id ? first : null;
  const view = h("div.stack.narrow", { "aria-live": "polite" });
  async function follow(known) {
    let last = known;
    fill(view, last ? details(last, given, me) : loading());
    while (!last || !(last.complete || isUnfinished(last))) {
      if (last) await pause(EVERY);
      if (last && !view.isConnected) return;
      try {
        last = await get(`revocations/${encodeURIComponent(id)}`);
        update(view, details(last, given, me));
      } catch (error) {
        if (!last) return fill(view, h("section.card", failed(error, () => follow(null))));
        const silence = last.stored && notice("bad", "It cannot be asked for again.", sentence(error.message));
        update(view, details(last, given, me).toSpliced(1, 1, silence));
      }
    }
  }
  follow(given);
  return view;
}
