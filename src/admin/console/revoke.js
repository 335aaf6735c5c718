// Revokes in two steps: the count, and then the order. An address can fill the form in, and never sends it.

import { get, post, selector } from "./api.js";
import { fill, h } from "./dom.js";
import { empty, field, form, loading, nearMatches, notice, who } from "./parts.js";
import { showReceipt } from "./receipt.js";
import { claimName, count, sentence } from "./words.js";

/** Above this many streams, the confirmation must be typed. */
const MANY_STREAMS = 100;
const DURATIONS = [["", "Until it is unblocked"], ["1h", "1 hour"], ["12h", "12 hours"], ["1d", "1 day"], ["7d", "7 days"], ["30d", "30 days"]];
/** A replica that is down must not hold up the rest. */
const WAIT = "1s";

function select(name, options, chosen) {
  return h("select", { name }, options.map(([value, text]) => h("option", { value: value || true, selected: value === chosen }, text)));
}

function whyWide(whom, counted) {
  if (whom.claim === "all") return "This signs everybody out.";
  if (whom.claim === "kid") return "This refuses every token that the key signed, until it is unblocked.";
  if (counted.streams_cut > MANY_STREAMS) return `This cuts more than ${MANY_STREAMS} streams.`;
  return counted.replicas_confirmed === 0 && "No replica has said how many streams this cuts.";
}

function headline(counted) {
  const streams = count(counted.streams_cut, "stream");
  return `${counted.complete ? streams : `At least ${streams}`} would be cut`;
}

function review({ me, whom, order, counted, person }) {
  const wide = whyWide(whom, counted);
  const phrase = whom.claim === "all" ? "revoke everybody" : `revoke ${counted.streams_cut}`;
  const verb = `${order.block ? "Revoke and block" : "Revoke"}${counted.values_unseen ? " anyway" : ""}`;
  const [go, problem] = [h("button.danger", { disabled: Boolean(wide) }, verb), h("div.stack")];
  const input = () => {
    go.disabled = typed.value.trim().toLowerCase() !== phrase;
  };
  const typed = h("input", { name: "phrase", autocomplete: "off", autocapitalize: "off", input });
  const submit = async () => {
    if (go.disabled) return;
    go.disabled = true;
    try {
      showReceipt(await post("revocations", { ...order, wait: WAIT }));
    } catch (error) {
      const doubt = error.status === 0 && " It may have been stored all the same; sending it again does no harm.";
      fill(problem, notice("bad", "No receipt.", sentence(error.message), doubt));
      go.disabled = false;
    }
  };
  const silent = counted.replicas_unconfirmed.join(", ");
  // The near matches are shown as a list instead.
  const warnings = counted.warnings.map((warning) => notice("warn", null, sentence(warning.replace(/; did you mean .*/s, ""))));
  const content = form(
    submit,
    h("h2", headline(counted)),
    who({ ...person, ...whom }, me.issuers.length > 1),
    silent && notice("warn", null, `${silent} gave no count.`),
    warnings,
    nearMatches(counted.near_matches, me),
    wide && [notice("bad", wide), field(["To go on, type ", h("code", phrase)], typed)],
    problem,
    h("div.row", go),
  );
  return h("section.card", content);
}

/** Only for the name; without it the review shows the value. */
async function personOf({ claim, value, issuer }) {
  if (!["sub", "email", "sid", "jti"].includes(claim)) return {};
  const page = await get("streams", { [claim]: value, issuer, limit: 1 }).catch(() => null);
  const stream = page?.items[0];
  return stream && !stream.also ? { name: stream.name, email: stream.claims.email?.[0], username: stream.username } : {};
}

export function revoke({ me, parameters }) {
  if (!me.mayRevoke) return h("section.card", empty("This token only reads", "Sign in with one whose role is revoke."));
  const claims = [...new Set(["email", ...me.issuers.flatMap((issuer) => issuer.claims), "kid", "all"])];
  const issuers = me.issuers.map((one) => [one.issuer, one.name ?? one.issuer]);
  const hasChoice = issuers.length > 1;
  const claim = select("claim", claims.map((one) => [one, claimName(one)]), parameters.get("claim"));
  const value = h("input", { name: "value", value: parameters.get("value"), autocomplete: "off", autocapitalize: "off", spellcheck: "false" });
  const issuer = select("issuer", hasChoice ? [...issuers, ["*", "Every issuer"]] : issuers, parameters.get("issuer"));
  const reason = h("input", { name: "reason", required: true, maxlength: 512, autocomplete: "off" });
  const [block, duration] = [h("input", { name: "block", type: "checkbox" }), select("for", DURATIONS)];
  const [valueField, durationField] = [field("Value", value), field("For how long", duration)];
  const result = h("div", { tabindex: -1, role: "status" });
  // A row's value may begin with a space or hold a line break, which a text box would lose.
  const given = { exact: parameters.get("value"), shown: value.value };
  let latest = 0;

  // A count holds only for what was counted.
  const changed = () => {
    latest += 1;
    fill(result);
    valueField.hidden = claim.value === "all";
    value.required = !valueField.hidden;
    durationField.hidden = !block.checked;
  };
  const submit = async () => {
    const turn = ++latest;
    const text = value.value === given.shown ? given.exact : value.value.trim();
    const whom = { claim: claim.value, value: text, issuer: issuer.value };
    const order = { ...selector(whom), reason: reason.value, block: block.checked, for: (block.checked && duration.value) || null };
    fill(result, loading("Counting…"));
    let shown;
    try {
      const counted = await post("revocations", { ...order, dry_run: true, wait: WAIT });
      const person = counted.complete && counted.streams_cut ? await personOf(whom) : {};
      shown = review({ me, whom, order, counted, person });
    } catch (error) {
      shown = notice("bad", "Nothing was counted.", sentence(error.message));
    }
    if (turn === latest) fill(result, shown).focus();
  };
  const blockHint = h("span.muted.small", "Without a block, they can sign in again within seconds.");
  const content = form(
    submit,
    h("div.pair", field("Whom", claim), valueField),
    hasChoice && field("Issuer", issuer),
    field("Reason", reason, "For the audit log. The user never sees it."),
    h("label.check", block, h("span.field", h("span", "Block new sign-ins too"), blockHint)),
    durationField,
    h("div.row", h("button.primary", "Count the streams"), h("span.muted.small", "Nothing is revoked until you confirm.")),
  );
  for (const kind of ["input", "change"]) content.addEventListener(kind, changed);
  changed();
  return h("div.stack.narrow", h("h1", "Revoke"), h("section.card", content), result);
}
