// Calls that carry a stream or a socket go through `fetch`; the others are RPC methods.

import type { Counts } from "../fanout/fanout.ts";
import type { DialectChoice } from "../providers/registry.ts";
import type { SubscribeRequest } from "../reads/subscription.ts";
import type { OnBusy } from "../runs/requests.ts";
import type { ProxyCall } from "./proxied.ts";

export type ObjectCall =
  | { type: "subscribe"; subscription: SubscribeRequest; region: string }
  /** A doorbell has rung with this ticket, and its Worker comes for the response. */
  | { type: "collect"; ticket: string }
  | { type: "link"; slot: string; counts: Counts }
  | IngestCall
  | ProxyCall;

export interface IngestCall {
  type: "ingest";
  dialect?: DialectChoice;
  ifBusy?: OnBusy;
}

const HEADER = "relay-call";

export function toRequest(call: ObjectCall, body?: BodyInit | null): Request {
  const headers = new Headers({ [HEADER]: encodeURIComponent(JSON.stringify(call)) });
  const asked = call.type === "subscribe" ? call.subscription : undefined;
  if (call.type === "link" || asked?.offersDoorbell || asked?.view.format === "ws") headers.set("upgrade", "websocket");
  return new Request("https://object/", { method: body === undefined ? "GET" : "POST", headers, body });
}

export const fromRequest = (request: Request): ObjectCall =>
  JSON.parse(decodeURIComponent(request.headers.get(HEADER) ?? ""));

/** A stream id holds no slash. */
export const edgeName = (stream: string, slot: string): string => `${stream}/${slot}`;

export function parseEdgeName(name: string): { stream: string; slot: string } {
  const [stream = "", ...slot] = name.split("/");
  return { stream, slot: slot.join("/") };
}
