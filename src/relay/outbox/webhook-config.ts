import * as v from "valibot";
import { RelayError } from "../../base/errors.ts";
import { listOf, oncePerVars, readVar, seconds, type Vars } from "../../base/settings.ts";
import { type Schema, validate } from "../../base/validate.ts";
import { EVERYTHING, type Filter, parseFilter } from "../../events/filter.ts";
import { TERMINAL_STATUSES } from "../../events/kinds.ts";
import { httpUrl } from "../upstream/config.ts";
import { RETRY_SECONDS } from "./destination.ts";

const DEFAULT_KINDS = ["requires_action", ...TERMINAL_STATUSES].map((status) => `run.${status}`);

const MAKE_SECRET = 'Run: echo "whsec_$(openssl rand -base64 32)" | npx wrangler secret put WEBHOOK_SECRET';
/** 32 characters of base64 are 24 bytes. */
const SECRET = /^whsec_(?:[A-Za-z0-9+/]{4}){8,}(?:[A-Za-z0-9+/]{2}(?:==)?|[A-Za-z0-9+/]{3}=?)?$/;
const secret = v.pipe(v.string(), v.regex(SECRET, `expected "whsec_" and 24 or more bytes in base64. ${MAKE_SECRET}`));

const KINDS = v.object({ WEBHOOK_KINDS: listOf(v.string(), []) });
const TARGET = v.object({
  WEBHOOK_URL: httpUrl,
  WEBHOOK_SECRET: v.optional(v.pipe(listOf(secret, []), v.minLength(1, `not set. ${MAKE_SECRET}`)), []),
  WEBHOOK_RETRY_SECONDS: seconds(RETRY_SECONDS),
});

/** With a `fault` there is no `target`, and the events that pass `filter` wait for the fault to be mended. */
export interface WebhookConfig {
  /** Absent when there is no `WEBHOOK_URL`, which turns webhooks off. */
  filter?: Filter;
  target?: { url: string; keys: Uint8Array[]; retrySeconds: number };
  fault?: string;
}

const isSet = (vars: Vars, name: string): boolean => String(readVar(vars, name) ?? "").trim() !== "";

const read = <T>(schema: Schema<T>, vars: Vars): T => validate(schema, vars, "misconfigured", "The configuration");

/** These are not among the settings, because a mistake in them must not stop runs or readers. */
export const webhookConfigOf = oncePerVars((vars): WebhookConfig => {
  if (!isSet(vars, "WEBHOOK_URL")) {
    const stray = ["WEBHOOK_SECRET", "WEBHOOK_KINDS"].find((name) => isSet(vars, name));
    return { fault: stray && `${stray} is set and WEBHOOK_URL is not, so no webhook is sent.` };
  }
  let filter = EVERYTHING;
  try {
    const { WEBHOOK_KINDS: kinds } = read(KINDS, vars);
    filter = parseFilter(kinds.length ? kinds : DEFAULT_KINDS);
    const { WEBHOOK_URL: url, WEBHOOK_SECRET: secrets, WEBHOOK_RETRY_SECONDS: retrySeconds } = read(TARGET, vars);
    const keys = secrets.map((text) =>
      Uint8Array.from(atob(text.slice("whsec_".length)), (char) => char.charCodeAt(0)),
    );
    return { filter, target: { url, keys, retrySeconds } };
  } catch (error) {
    if (!(error instanceof RelayError)) throw error;
    const subject = error.problem.code === "bad_filter" ? "WEBHOOK_KINDS is not valid. " : "";
    return { filter, fault: subject + error.message };
  }
});
