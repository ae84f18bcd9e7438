// What of an upstream's response crosses the proxy: its status, the headers that SDKs read, and its bytes, except that
// a credential is blanked and a link is pointed back at the proxy.

import { parseJson, str } from "../../base/json.ts";
import { LIMITS } from "../../base/limits.ts";
import { redact } from "../../base/redact.ts";
import { joinBytes, toBytes, toText } from "../../base/text.ts";
import { pickHeaders, SDKS } from "./sdk-headers.ts";

const NEWLINE = 10;

export type TextEdit = (text: string) => string;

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

export const redactionOf = (secrets: readonly string[]): TextEdit[] =>
  secrets.length ? [(text) => redact(text, secrets)] : [];

/** The same bytes, unless an edit changes their text. */
export function editBytes(bytes: Uint8Array, edits: TextEdit[]): Uint8Array {
  if (edits.length === 0) return bytes;
  const text = toText(bytes);
  const edited = edits.reduce((result, edit) => edit(result), text);
  return edited === text ? bytes : toBytes(edited);
}

/** Edits a body as it passes. It holds an unfinished line back, since a secret can straddle two chunks. */
export class LineEditor {
  readonly #edits: TextEdit[];
  #held: Uint8Array[] = [];
  #heldBytes = 0;

  constructor(edits: TextEdit[]) {
    this.#edits = edits;
  }

  push(chunk: Uint8Array): Uint8Array {
    const isTooLong = this.#heldBytes + chunk.length > LIMITS.eventBytes;
    const end = isTooLong || this.#edits.length === 0 ? chunk.length : chunk.lastIndexOf(NEWLINE) + 1;
    const ready = end ? this.flush(chunk.subarray(0, end)) : new Uint8Array();
    if (end < chunk.length) this.#held.push(chunk.subarray(end));
    this.#heldBytes += chunk.length - end;
    return ready;
  }

  flush(last: Uint8Array = new Uint8Array()): Uint8Array {
    this.#heldBytes = 0;
    return editBytes(joinBytes([...this.#held.splice(0), last]), this.#edits);
  }
}

export interface PassingOptions {
  /** The path upstream that was called. */
  pathname: string;
  secrets: readonly string[];
  /** Turns one of the upstream's addresses into the proxy's. */
  relink: TextEdit;
}

/** The answer to a call that is no run. Only text can echo a secret, so any other body is handed on untouched. */
export function answerPassedOn(response: Response, { pathname, secrets, relink }: PassingOptions): Response {
  const isText = /json|text|xml/i.test(response.headers.get("content-type") ?? "text");
  const edits = isText ? [...redactionOf(secrets), ...linkEditsFor(pathname, relink)] : [];
  const { body } = response;
  const answer = answerLike(response, body && edits.length ? body.pipeThrough(editing(edits)) : body, secrets);
  for (const name of SDKS.flatMap(({ linkHeader }) => linkHeader ?? [])) {
    const link = answer.headers.get(name);
    if (link) answer.headers.set(name, relink(link));
  }
  return answer;
}

function editing(edits: TextEdit[]): TransformStream<Uint8Array, Uint8Array> {
  const editor = new LineEditor(edits);
  return new TransformStream({
    transform: (chunk, controller) => controller.enqueue(editor.push(chunk)),
    flush: (controller) => controller.enqueue(editor.flush()),
  });
}

function linkEditsFor(pathname: string, relink: TextEdit): TextEdit[] {
  const fields = SDKS.flatMap(({ linkField }) => (linkField?.paths.test(pathname) ? linkField.name : []));
  const replace = (_all: string, key: string, json: string): string =>
    key + JSON.stringify(relink(str(parseJson(json).value) ?? ""));
  return fields.map((name) => (text) => text.replace(new RegExp(`("${name}"\\s*:\\s*)("[^"]*")`, "g"), replace));
}
