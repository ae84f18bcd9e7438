// What each command takes. The Hub reads these bodies, since the Worker in front has too little CPU time for a large one.

import * as v from "valibot";
import { encodingOf, readBounded } from "../../base/body.ts";
import { RelayError } from "../../base/errors.ts";
import { isObject, type Json, parseExact } from "../../base/json.ts";
import { LIMITS, MiB } from "../../base/limits.ts";
import { described, type Schema, strictObject, validate } from "../../base/validate.ts";
import type { Publication } from "../../events/types.ts";
import { plainName } from "../../events/wire-names.ts";
import { DIALECT_CHOICES } from "../providers/registry.ts";
import { checkSize } from "./messages.ts";

const name = v.pipe(v.string(), v.minLength(1), v.maxLength(256));
const toolCallId = v.pipe(v.string(), v.minLength(1));
const text = v.optional(v.string());

const MESSAGE = strictObject({
  text: v.string(),
  id: v.optional(name),
  userId: v.optional(name),
  revises: v.optional(v.literal(true)),
  files: v.optional(v.array(v.looseObject({ url: text, fileId: text, mediaType: text, filename: text }))),
});

export const IF_BUSY = described(
  v.optional(v.picklist(["reject", "interrupt"])),
  "`interrupt` cancels a run that is in the way. The default is `reject`, a 409.",
);

const IF_VERSION = described(v.optional(name), "The `version` of `GET /round`. It is a 409 if that has changed.");

// A receipt holds a hash of the parsed body, so a field that is added must have no default.
export const RUN = strictObject({
  upstream: described(v.string(), "A name in `UPSTREAMS`."),
  path: described(
    v.optional(v.pipe(v.string(), v.trim(), v.maxLength(2048)), ""),
    "Under the upstream's URL, such as `/threads/runs`.",
  ),
  // It is checked but not rebuilt, so that every key reaches the upstream.
  body: described(
    v.custom<Json>(isObject, "expected a JSON object"),
    "Sent to the upstream, with streaming switched on.",
  ),
  message: described(
    v.optional(v.union([MESSAGE, v.boolean()], "expected {text, id?, userId?, files?}, or true")),
    "Logged as `user.message`. `true` takes the user's last message in `body`.",
  ),
  dialect: described(v.optional(v.picklist(DIALECT_CHOICES)), "For an upstream that is configured without one."),
  ifBusy: IF_BUSY,
  ifVersion: IF_VERSION,
});

export const TOOL_OUTPUTS = strictObject({
  outputs: v.optional(v.array(strictObject({ toolCallId, output: v.unknown(), isError: v.optional(v.boolean()) })), []),
  approvals: v.optional(v.array(strictObject({ toolCallId, approve: v.boolean() })), []),
  share: described(
    v.optional(v.boolean()),
    "Show the outputs to subscribers, also where the upstream does not report them.",
  ),
  round: described(v.optional(name), "The `id` from `GET /round`. With it, calls may be left for a later request."),
  ask: described(
    v.optional(v.array(toolCallId)),
    "The calls that need an approval before their output. Needs `round`.",
  ),
});

export const CLAIM = strictObject({
  round: name,
  toolCallIds: v.array(toolCallId),
  claimant: described(name, "A random text of your own. A repeat with it renews the claim."),
});

export const QUEUED = strictObject({
  message: MESSAGE,
  context: described(v.optional(v.unknown()), "Any JSON. `GET /round` gives it back, and subscribers never see it."),
});

export const UNSENT = strictObject({
  id: described(name, "Of a queued message."),
  error: strictObject({ code: name, message: v.pipe(v.string(), v.maxLength(2048)) }),
  ifVersion: IF_VERSION,
});

export const NOTE_CHANGE = strictObject({
  key: name,
  value: described(v.optional(v.unknown()), "`null` removes the note. Without a value, it is renewed."),
});

const isPublishable = (kind: string): boolean => kind === "user.message" || kind === `app.${plainName(kind.slice(4))}`;

const EVENT = strictObject({
  kind: v.pipe(
    v.string(),
    v.check(isPublishable, 'expected "user.message", or "app." and up to 128 letters, digits and _ . : / -'),
  ),
  data: v.unknown(),
});

export const EVENTS = v.union(
  [EVENT, v.pipe(v.array(EVENT), v.minLength(1), v.maxLength(LIMITS.publishedEvents))],
  "expected {kind, data}, or a list of them",
);

/** Checks each event's `data`, whose shape depends on its kind. */
export function toPublications(body: v.InferOutput<typeof EVENTS>): Publication[] {
  return [body].flat().map(({ kind, data }, index) => {
    const place = `The request body's ${Array.isArray(body) ? `${index}.data` : "data"}`;
    checkSize(data, place);
    return kind === "user.message"
      ? { kind, data: validate(MESSAGE, data, "bad_request", place) }
      : { kind: kind as `app.${string}`, data };
  });
}

/** Any content type will do: curl's default is a form's. */
export async function parseBody<T>(
  body: Uint8Array | ReadableStream<Uint8Array> | null,
  schema: Schema<T>,
): Promise<T> {
  const bytes = body instanceof Uint8Array ? body : await readBounded(body, LIMITS.requestBytes);
  if (!bytes) throw new RelayError("body_too_large", `A JSON body may have ${LIMITS.requestBytes / MiB} MiB.`);
  const { value, fault } = parseExact(decode(bytes));
  if (fault) throw new RelayError("bad_request", `The request body ${bytes.length ? fault : "is empty; send JSON"}.`);
  return validate(schema, value, "bad_request", "The request body");
}

function decode(bytes: Uint8Array): string {
  try {
    return new TextDecoder(encodingOf(bytes), { fatal: true, ignoreBOM: false }).decode(bytes);
  } catch {
    throw new RelayError("bad_request", "The request body is not valid UTF-8. Encode it as UTF-8.");
  }
}
