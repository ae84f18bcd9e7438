// A caller's request, as the provider that it is meant for understands it.

import { type Json, lookup } from "../../base/json.ts";
import { withStreamField } from "./bodies.ts";
import type { JsonCall, Protocol } from "./protocol.ts";
import { PROTOCOLS } from "./registry.ts";

/** The protocol of the named dialect, or else the one that recognises the request. */
export function protocolFor(call: JsonCall, dialect?: string): Protocol | undefined {
  return (
    lookup(PROTOCOLS, dialect) ?? Object.values(PROTOCOLS).find((protocol) => protocol.recognises?.(call, dialect))
  );
}

/** Most APIs have a `stream` field, so one that the relay does not know gets it too. */
export const streamed = (call: JsonCall, protocol: Protocol | undefined): JsonCall =>
  protocol ? protocol.streamed(call) : withStreamField(call);

export const asksForStream = (call: JsonCall): boolean =>
  call.body.stream === true || (protocolFor(call)?.isStreamed?.(call) ?? false);

/** Of an API that is not known yet, a request is kept if any provider would keep it. */
export const keepsRequest = (body: Json, protocol: Protocol | undefined): boolean =>
  (protocol ? [protocol] : Object.values(PROTOCOLS)).some((candidate) => candidate.keepsRequest?.(body));

/** The conversation in a body, as `protocol` reads it, or else the first provider that finds one. */
export function messagesIn(body: Json, protocol: Protocol | undefined): Json[] {
  for (const candidate of [protocol, ...Object.values(PROTOCOLS)]) {
    const messages = candidate?.messagesIn(body);
    if (messages?.length) return messages;
  }
  return [];
}
