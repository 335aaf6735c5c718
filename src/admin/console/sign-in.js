// Asks for an admin token.

import { signIn } from "./api.js";
import { fill, h } from "./dom.js";
import { field, form, notice } from "./parts.js";
import { sentence } from "./words.js";

const REFUSED = "That is not one of this replica's admin tokens.";

export function signInView(why, enter) {
  // It has no name, so no way of sending the form could put it in a URL.
  const token = h("input", { type: "password", required: true, autocomplete: "current-password" });
  const problem = h("div.stack", why && notice("warn", null, why));
  const submit = async () => {
    try {
      const typed = token.value.trim();
      if (/[^ -~]/.test(typed)) throw new Error(REFUSED);
      enter(await signIn(typed));
    } catch (error) {
      fill(problem, notice("bad", null, sentence(error.status === 401 ? REFUSED : error.message)));
      token.select();
    }
  };
  const hint = ["One of ", h("code", "[[admin.tokens]]"), ". It stays in this tab until you close it."];
  const content = form(submit, h("h1", "Sign in"), problem, field("Admin token", token, hint), h("button.primary", "Sign in"));
  return h("section.card.sign-in", content);
}
