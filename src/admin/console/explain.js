// Why is this token refused? It goes to the admin API in a request's body, and is kept nowhere.

import { post } from "./api.js";
import { fill, h } from "./dom.js";
import { banner, facts, field, form, loading, notice } from "./parts.js";
import { recordItem } from "./revocations.js";
import { moment, sentence, theirs, value } from "./words.js";

function credential(token) {
  const times = [["Issued", token.issued_at], ["Signed in", token.signed_in_at], ["Expires", token.expires_at]];
  const pairs = [
    ["Issuer", theirs(token.issuer)],
    ["Name", token.name && theirs(token.name)],
    ["User name", token.username && theirs(token.username)],
    ...Object.entries(token.claims).map(([name, values]) => [name, value(values.join(", "))]),
    ...times.map(([name, time]) => [name, time && moment(time)]),
  ];
  return h("section.card.stack", h("h2", "The credential"), facts(pairs));
}

function explanation(answer, me, text) {
  const verdict = answer.admitted
    ? banner("good", "Admitted", "It is valid, and no revocation covers it.", "h2")
    : banner("bad", `Refused: ${answer.cause}`, sentence(answer.detail), "h2");
  return [
    verdict,
    !answer.enforced && notice("warn", null, "This replica only observes, so every request passes."),
    answer.admitted && text.includes("-----BEGIN") && notice("warn", null, "That holds only if Envoy trusts the certificate, which is not tried here."),
    answer.record && h("section.card.flush", h("header", h("h2", "What keeps it out")), h("ul.list", recordItem(answer.record, me))),
    [answer.token, ...answer.also].filter(Boolean).map(credential),
  ];
}

export function explain({ me }) {
  const result = h("div.stack", { role: "status" });
  const text = h("textarea", { rows: 5, required: true, autocomplete: "off", spellcheck: "false", input: () => fill(result) });
  const submit = async () => {
    const asked = text.value;
    fill(result, loading());
    const shown = await post("explain", { text: asked }).then(
      (answer) => explanation(answer, me, asked),
      (error) => notice("bad", "No verdict.", sentence(error.message)),
    );
    if (text.value === asked) fill(result, shown);
  };
  const hint = "A token, header lines such as Cookie: …, a certificate in PEM, or a filter's metadata as JSON. It is not stored or logged.";
  const content = form(submit, field("Credential", text, hint), h("div.row", h("button.primary", "Explain")));
  return h("div.stack.narrow", h("h1", "Why is this refused?"), h("section.card", content), result);
}
