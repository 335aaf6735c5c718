// Is everything guarded now?

import { get } from "./api.js";
import { fill, h, pause, update } from "./dom.js";
import { banner, loading, notice, pill, table } from "./parts.js";
import { plots, sample } from "./plot.js";
import { ago, count, number, sentence, theirs } from "./words.js";

const EVERY = 2000;
const TONES = { critical: "bad", warning: "warn" };
const KINDS = { transmitter: "Provider", webhook: "Webhook", directory: "Directory", authority: "Authority", keys: "Signing keys" };

function verdict({ verdict, replicas, problems }) {
  const warnings = problems.length > 0 && ` ${count(problems.length, "warning")} below.`;
  if (verdict === "guarded") {
    const all = replicas.length === 1 ? "The replica is" : `All ${replicas.length} replicas are`;
    return banner("good", "Guarded", [`${all} current and enforcing.`, warnings]);
  }
  if (verdict === "idle") {
    const next = [" To test the wiring, run ", h("code", "streamcut check --envoy-admin URL"), "."];
    return banner("plain", "Waiting for Envoy", ["No replica has admitted a request yet.", next, warnings]);
  }
  return banner("bad", "At risk", "A stream may not be cut when it should be. Each problem below has its next step.");
}

function problem({ severity, about, what, next_step, replicas }) {
  const subject = about === "replica" ? replicas.join(", ") : `${about}, on ${replicas.join(", ")}`;
  return h(`div.notice.${TONES[severity] ?? "bad"}`, h("strong", subject), h("p", sentence(what)), h("p.muted", "Next: ", sentence(next_step)));
}

function figures({ replicas, store }) {
  const answered = replicas.filter((replica) => replica.figures).map((replica) => replica.figures);
  const held = answered.reduce((total, one) => total + one.streams_held, 0);
  const ready = answered.filter((one) => !one.not_ready).length;
  return [
    ["Streams held", `${number(held)}${answered.length < replicas.length ? "+" : ""}`],
    ["Replicas ready", `${ready} of ${replicas.length}`],
    ["Records", number(store.records)],
    [store.kind === "redis" ? "Redis" : "Embedded store", store.reachable ? "Reachable" : "Unreachable"],
  ].map(([name, figure]) => h("div.card", h("span.muted.small", name), h("b", figure)));
}

function replicaRow({ name, release, address, enforcing, figures }) {
  let state = enforcing ? pill("good", "Ready") : pill("bad", "Only observing");
  if (!figures) state = pill("bad", "No answer");
  else if (figures.not_ready) state = pill("warn", figures.not_ready);
  const counts = [figures?.streams_held, figures?.streams_cut].map((one) => (one === undefined ? "?" : number(one)));
  return [h("strong", theirs(name)), state, release, ...counts, h("span.mono.muted", address)];
}

function sourceRow({ kind, name, last_heard, severity }, now) {
  const heard = last_heard ? pill("good", "Heard") : pill("plain", "Not heard");
  const state = severity ? pill(TONES[severity] ?? "bad", severity === "warning" ? "Warning" : "Failing") : heard;
  const when = last_heard ? ago(last_heard, now) : h("span.muted", "Not since the replicas started");
  return [KINDS[kind] ?? "Redis channel", theirs(name || kind), state, when];
}

const titled = (title, content) => h("section.card.flush", h("header", h("h2", title)), content);

export function overview() {
  const [head, problems, numbers] = [h("div", { role: "status" }), h("div.stack.tight"), h("div.figures")];
  const [charts, replicas, sources] = [h("div.plots"), h("div"), h("div")];
  const details = h("div.stack", { hidden: true }, problems, numbers, charts, replicas, sources);
  const view = h("div.stack", fill(head, loading()), details);
  const show = (status) => {
    sample(status.replicas);
    update(head, verdict(status));
    update(problems, status.problems.map(problem));
    update(numbers, figures(status));
    fill(charts, plots());
    const replicaTitles = ["Replica", "State", "Release", "Held", "Cut since start", "Address"];
    update(replicas, titled("Replicas", table(replicaTitles, status.replicas.map(replicaRow))));
    const sourceRows = status.sources.map((source) => sourceRow(source, status.time));
    update(sources, titled("Sources", table(["Kind", "Name", "State", "Last heard"], sourceRows)));
    details.hidden = false;
  };
  // Old figures would go on saying that all is well.
  const showFailure = (error) => {
    const next = notice("plain", null, "Trying again every two seconds. Another replica's console may still answer.");
    update(head, h("div.stack", banner("bad", "Unknown", sentence(error.message)), next));
    details.hidden = true;
  };
  (async () => {
    do {
      await get("status").then(show).catch(showFailure);
      await pause(EVERY);
    } while (view.isConnected);
  })();
  return view;
}
