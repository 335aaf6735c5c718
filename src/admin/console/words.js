// The API's terms, times and numbers, as people say them.

import { h } from "./dom.js";

const CLAIMS = {
  sub: "User id",
  email: "E-mail",
  sid: "Session",
  jti: "One credential",
  kid: "Signing key",
  all: "Everybody",
};
const UNITS = [
  ["day", 86_400],
  ["hour", 3600],
  ["minute", 60],
  ["second", 1],
];

export const number = (count) => count.toLocaleString("en");

export const count = (many, noun) => `${number(many)} ${noun}${many === 1 ? "" : "s"}`;

export const claimName = (claim) => CLAIMS[claim] ?? claim.replace("claim:", "Claim ");

/** Somebody else's text, set apart from ours whichever way it runs. */
export const theirs = (text) => h("bdi", text);

export const value = (text) => h("bdi.mono", text);

/** One of the server's messages, with its `commands` set as code. */
export function sentence(text) {
  const whole = `${text.charAt(0).toUpperCase()}${text.slice(1)}${/[.?]$/.test(text) ? "" : "."}`;
  return whole.split("`").map((part, at) => (at % 2 ? h("code", part) : part));
}

export function moment(time) {
  const shown = new Date(time).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "medium" });
  return h("time", { datetime: time, title: time }, shown);
}

export function ago(time, now = Date.now()) {
  const seconds = Math.min(0, (new Date(time) - new Date(now)) / 1000);
  const [unit, size] = UNITS.find(([, size]) => -seconds >= size) ?? UNITS.at(-1);
  const shown = new Intl.RelativeTimeFormat("en").format(Math.trunc(seconds / size), unit);
  return h("time", { datetime: time, title: time }, seconds > -5 ? "just now" : shown);
}

/** What one rule of a record keeps out. */
export function effect({ rule, at, ends }) {
  switch (rule) {
    case "whole":
      return ["Refused for good, since ", moment(at)];
    case "issued_before":
      return ["Tokens issued up to ", moment(at), " are refused"];
    case "issued_before_without_session":
      return ["Tokens without a session, issued up to ", moment(at), ", are refused"];
    case "signed_in_before":
      return ["Sign-ins up to ", moment(at), " are refused"];
    case "block":
      if (!ends) return ["Blocked since ", moment(at), ", until it is unblocked"];
      return [new Date(ends) > Date.now() ? "Blocked until " : "Was blocked until ", moment(ends)];
    case "lift":
      return ["Unblocked ", moment(at)];
    default:
      return [rule, " at ", moment(at)];
  }
}
