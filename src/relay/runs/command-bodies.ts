import * as v from "valibot";
import { isObject, type Json } from "../../base/json.ts";
import { LIMITS } from "../../base/limits.ts";
import { described, strictObject, validate } from "../../base/validate.ts";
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
});

export const TOOL_OUTPUTS = strictObject({
  outputs: v.optional(v.array(strictObject({ toolCallId, output: v.unknown() })), []),
  approvals: v.optional(v.array(strictObject({ toolCallId, approve: v.boolean() })), []),
  share: described(
    v.optional(v.boolean()),
    "Show the outputs to subscribers, also where the upstream does not report them.",
  ),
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
