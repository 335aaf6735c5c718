// The pieces that several views are made of.

import { address, fill, h } from "./dom.js";
import { claimName, count, sentence, theirs, value } from "./words.js";

const RING = "M12 2a10 10 0 1 0 0 20 10 10 0 0 0 0-20z";
const TRIANGLE = "M12 3 2 20.5h20zM12 9.5v5M12 17.4v.2";
// Each verdict has a shape too, for those who cannot tell the colours apart.
const ICONS = { good: `${RING}M7.5 12.5l3 3 6-6.5`, plain: `${RING}M8 12h8`, warn: TRIANGLE, bad: TRIANGLE };
const TYPING_PAUSE = 250;

export const pill = (tone, text) => h(`span.pill.${tone}`, text);

export function notice(tone, title, ...details) {
  return h(`div.notice.${tone}`, { role: tone === "bad" && "alert" }, title && h("strong", title, " "), details);
}

export function banner(tone, title, detail, heading = "h1") {
  const icon = h("svg", { viewBox: "0 0 24 24", "aria-hidden": "true" }, h("path", { d: ICONS[tone] }));
  return h(`div.notice.banner.${tone}`, icon, h("div", h(heading, title), h("p", detail)));
}

export const loading = (text = "Loading…") => h("p.state.loading", { role: "status" }, text);

export const empty = (title, hint) => h("div.state.stack.tight", h("h2", title), h("p.muted", hint));

export function failed(error, retry) {
  const again = h("button", { type: "button", click: retry }, "Try again");
  return h("div.state.stack.tight", { role: "alert" }, h("h2", "That did not load"), h("p.muted", sentence(error.message)), again);
}

export function field(label, control, hint) {
  return h("label.field", h("span", label), control, hint && h("span.muted.small", hint));
}

export function form(submit, ...children) {
  const listener = (event) => {
    event.preventDefault();
    submit();
  };
  return h("form.stack", { submit: listener }, children);
}

export function table(titles, rows) {
  const row = (cells) => h("tr", cells.map((cell, at) => h("td", { "data-title": titles[at] || " " }, h("div", cell))));
  return h("table", h("thead", h("tr", titles.map((title) => h("th", { scope: "col" }, title)))), h("tbody", rows.map(row)));
}

export function facts(pairs) {
  const given = pairs.filter((pair) => pair?.[1]);
  return h("dl.facts", given.map(([name, fact]) => [h("dt", name), h("dd", fact)]));
}

/** The best name first, and beneath it the selector that a revocation would use. */
export function who(person, showsIssuer) {
  const [first, ...others] = new Set([person.name, person.email, person.username, person.who].filter(Boolean));
  const selector = person.claim === "all" ? "Every credential" : [claimName(person.claim), " ", value(person.value)];
  const issuer = showsIssuer && [" · ", person.issuer === "*" ? "every issuer" : person.issuer];
  const title = first ? theirs(first) : person.claim === "all" ? "Everybody" : value(person.value);
  const details = first || person.claim === "all" ? selector : claimName(person.claim);
  const names = others.slice(0, 1).map((name) => h("span.muted", " ", theirs(name)));
  return h("div", h("div", h("strong", title), names), h("div.muted.small", details, issuer));
}

export function revokeLink({ claim, value, issuer }, text, name) {
  const href = address("revoke", { claim, value, issuer });
  return h("a.button.quiet", { href, "aria-label": name && `${text} ${name}` }, text);
}

/** For a value that nobody has. */
export function nearMatches(people, me) {
  const item = (person) =>
    h("li.entry", who(person, me.issuers.length > 1), h("span.muted", count(person.streams, "stream")), me.mayRevoke && revokeLink(person, "Use this"));
  return people.length > 0 && h("section.card.flush", h("header", h("h2", "Did you mean")), h("ul.list", people.map(item)));
}

/** Keeps its text in the view's address, and calls `search` once the typing pauses. */
export function searchBox(view, parameters, label, search) {
  let timer;
  const changed = () => {
    if (!box.isConnected) return;
    history.replaceState(null, "", address(view, { search: box.value }));
    search(box.value);
  };
  const input = () => {
    clearTimeout(timer);
    timer = setTimeout(changed, TYPING_PAUSE);
  };
  const text = parameters.get("search");
  const box = h("input", { type: "search", value: text, placeholder: label, "aria-label": label, spellcheck: "false", input });
  return box;
}

/** Shows one page at a time in `into`. `load(cursor)` gives a page, and `show(page, isFirst)` its elements. */
export function pager(into, load, show) {
  let latest = 0;
  async function go(cursors, takesFocus) {
    const turn = ++latest;
    fill(into, loading());
    try {
      let page = await load(cursors.at(-1));
      // A search gives empty pages until it has come to something.
      while (!page.items.length && page.next && turn === latest && into.isConnected) page = await load(page.next);
      if (turn !== latest) return;
      const step = (text, to) => h("button.quiet", { type: "button", disabled: !to, click: () => go(to, true) }, text);
      const [before, after] = [cursors.length > 1 && cursors.slice(0, -1), page.next && [...cursors, page.next]];
      const steps = h("div.row", step("Previous", before), step("Next", after));
      fill(into, show(page), (before || after) && h("div.list-end.row.spread", h("span.muted.small", `Page ${cursors.length}`), steps));
    } catch (error) {
      if (turn === latest) fill(into, failed(error, () => go(cursors, true)));
    }
    if (takesFocus) into.focus();
  }
  into.tabIndex = -1;
  return () => go([null], false);
}

export function gaps(page) {
  const names = page.replicas_unconfirmed?.join(", ");
  const why = names ? `${names} did not answer.` : "This replica is out of touch with the store.";
  return !page.complete && h("div.entry", notice("bad", "This list is incomplete.", why));
}

/** Asks for a reason, and calls `act` with it. A failure stays in the dialog. */
export function confirmation({ title, text, verb, act }) {
  const reason = h("input", { name: "reason", maxlength: 512, autocomplete: "off" });
  const [problem, go] = [h("div.stack"), h("button.primary", verb)];
  const submit = async () => {
    go.disabled = true;
    try {
      await act(reason.value);
      dialog.close();
    } catch (error) {
      fill(problem, notice("bad", null, sentence(error.message)));
      go.disabled = false;
    }
  };
  const cancel = h("button", { type: "button", click: () => dialog.close() }, "Cancel");
  const content = form(submit, h("h2", title), text, field("Reason", reason, "For the audit log."), problem, h("div.row", go, cancel));
  const dialog = h("dialog.card", { "aria-label": title, close: () => dialog.remove() }, content);
  document.querySelector("main").append(dialog);
  dialog.showModal();
}
