// What of a request and a response crosses the proxy.

import { LIMITS } from "../../base/limits.ts";
import { redact } from "../../base/redact.ts";
import { joinBytes, toBytes, toText } from "../../base/text.ts";
import { pickHeaders } from "./sdk-headers.ts";

const NEWLINE = 10;

/** The upstream's status around `body`, without its cookies, account ids or redirects. */
export function answerLike({ status, headers }: Response, body: BodyInit | null, secrets: readonly string[]): Response {
  const kept = Object.entries(pickHeaders(headers, "responseHeaders")).map(([name, value]) => [
    name,
    redact(value, secrets),
  ]);
  const own = { "cache-control": "no-cache, no-transform", "x-content-type-options": "nosniff" };
  return new Response(status === 204 || status === 304 ? null : body, {
    status,
    headers: { ...Object.fromEntries(kept), ...own },
  });
}

/** The same bytes, unless they hold a secret. */
export function redactBytes(bytes: Uint8Array, secrets: readonly string[]): Uint8Array {
  const text = secrets.length ? toText(bytes) : "";
  const clean = redact(text, secrets);
  return clean === text ? bytes : toBytes(clean);
}

/** Redacts a body as it passes. It holds an unfinished line back, since a secret can straddle two chunks. */
export class LineRedactor {
  readonly #secrets: readonly string[];
  #held: Uint8Array[] = [];
  #heldBytes = 0;

  constructor(secrets: readonly string[]) {
    this.#secrets = secrets;
  }

  push(chunk: Uint8Array): Uint8Array {
    const isTooLong = this.#heldBytes + chunk.length > LIMITS.eventBytes;
    const end = isTooLong || this.#secrets.length === 0 ? chunk.length : chunk.lastIndexOf(NEWLINE) + 1;
    const ready = end ? this.flush(chunk.subarray(0, end)) : new Uint8Array();
    if (end < chunk.length) this.#held.push(chunk.subarray(end));
    this.#heldBytes += chunk.length - end;
    return ready;
  }

  flush(last: Uint8Array = new Uint8Array()): Uint8Array {
    this.#heldBytes = 0;
    return redactBytes(joinBytes([...this.#held.splice(0), last]), this.#secrets);
  }
}

/** The answer to a call that is no run. Only text can echo a secret, so any other body is handed on untouched. */
export function passOn(response: Response, secrets: readonly string[]): Response {
  const isText = /json|text|xml/i.test(response.headers.get("content-type") ?? "text");
  const redactor = new LineRedactor(secrets);
  const redacting = new TransformStream<Uint8Array, Uint8Array>({
    transform: (chunk, controller) => controller.enqueue(redactor.push(chunk)),
    flush: (controller) => controller.enqueue(redactor.flush()),
  });
  const { body } = response;
  return answerLike(response, body && isText && secrets.length ? body.pipeThrough(redacting) : body, secrets);
}
