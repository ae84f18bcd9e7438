// Events as Standard Webhooks: https://www.standardwebhooks.com

import { logEvent } from "../../base/logger.ts";
import { toBytes } from "../../base/text.ts";
import type { Failure } from "../../events/types.ts";
import { type Entry, toEvent } from "../log/entry.ts";
import { ANSWER_MS, type DeliveryFailure, type Destination, RETRY_SECONDS } from "./destination.ts";
import type { WebhookConfig } from "./webhook-config.ts";

const FAILED = "webhook_failed";
const GONE = 410;

function isOwnFailure(entry: Entry): boolean {
  const event = entry.kind === "stream.error" ? toEvent(entry) : undefined;
  return event?.kind === "stream.error" && event.synthetic === true && event.data.code === FAILED;
}

export function webhookOf(
  stream: string,
  { filter, target, fault }: WebhookConfig,
  logFailure: (failure: Failure) => void,
): Destination<Entry> | undefined {
  if (!filter) return undefined;
  return {
    filter,
    itemsPerRequest: 1,
    // The Free plan allows an invocation 50 requests to the outside, and the upstream needs some.
    requestsPerAlarm: 25,
    waitsForAlarm: true,
    retryMs: (target?.retrySeconds ?? RETRY_SECONDS) * 1000,
    itemFor: (entry) => (isOwnFailure(entry) ? undefined : { item: entry }),
    onLoss: (message) => logFailure({ code: FAILED, message }),
    async send([entry]) {
      if (target) return entry && post(target.url, await signed(stream, entry, target.keys));
      logEvent("error", "misconfigured", { stream, cause: fault });
      return { cause: "The relay's webhook settings are not valid." };
    },
  };
}

async function signed(stream: string, entry: Entry, keys: Uint8Array[]): Promise<RequestInit> {
  const event = toEvent(entry);
  // The signed text has dots between its parts, so the id must have none.
  const id = `${stream.replaceAll(".", "_")}_${event.id}`;
  const now = String(Math.floor(Date.now() / 1000));
  const head = JSON.stringify({ type: entry.kind, timestamp: new Date(event.ts) }).slice(0, -1);
  // The stored text goes out as it is, so large integers keep their digits.
  const body = `${head},"data":{"stream":${JSON.stringify(stream)},"event":${entry.json}}}`;
  const content = toBytes(`${id}.${now}.${body}`);
  const signatures = await Promise.all(keys.map((key) => sign(key, content)));
  const headers = {
    "content-type": "application/json",
    "user-agent": "agent-stream-relay",
    "webhook-id": id,
    "webhook-timestamp": now,
    "webhook-signature": signatures.join(" "),
  };
  return { headers, body };
}

async function sign(bytes: Uint8Array, content: Uint8Array): Promise<string> {
  const key = await crypto.subtle.importKey("raw", bytes, { name: "HMAC", hash: "SHA-256" }, false, ["sign"]);
  const signature = new Uint8Array(await crypto.subtle.sign("HMAC", key, content));
  return `v1,${btoa(String.fromCharCode(...signature))}`;
}

/** `Retry-After` holds seconds or a date. */
const askedWaitMs = (value: string): number => Number(value) * 1000 || Date.parse(value) - Date.now() || 0;

async function post(url: string, request: RequestInit): Promise<DeliveryFailure | undefined> {
  const controller = new AbortController();
  // The timer of `AbortSignal.timeout` cannot be cleared, and would keep the object from hibernating.
  const timer = setTimeout(() => controller.abort(), ANSWER_MS);
  try {
    const response = await fetch(url, { ...request, method: "POST", redirect: "manual", signal: controller.signal });
    const { ok, status, headers } = response;
    response.body?.cancel().catch(() => {});
    if (ok) return undefined;
    const hint = status >= 300 && status < 400 ? " Redirects are not followed." : "";
    const waitMs = askedWaitMs(headers.get("retry-after") ?? "");
    return { cause: `The receiver answered ${status}.${hint}`, waitMs, isFinal: status === GONE };
  } catch {
    // The runtime's own message can name the URL.
    const what = controller.signal.aborted ? `did not answer in ${ANSWER_MS / 1000} s` : "could not be reached";
    return { cause: `The receiver ${what}.` };
  } finally {
    clearTimeout(timer);
  }
}
