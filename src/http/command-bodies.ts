import * as z from "zod/mini";
import { isObject, type Json } from "../base/json.ts";
import { LIMITS } from "../base/limits.ts";
import { described, strictObject, validate } from "../base/validate.ts";
import { DIALECT_CHOICES } from "../dialects/registry.ts";
import type { Publication } from "../events/types.ts";
import { plainName } from "../events/wire-names.ts";
import { checkSize } from "../runs/messages.ts";

const name = z.string().check(z.minLength(1), z.maxLength(256));
const toolCallId = z.string().check(z.minLength(1));
const anyJson = z.unknown().check(z.refine((value) => value !== undefined, "expected a JSON value"));

/** Checked but not rebuilt, so that every key reaches the upstream. */
const upstreamBody = z
  .unknown()
  .check(z.refine(isObject, "expected a JSON object"), z.meta({ type: "object" })) as z.ZodMiniType<Json>;

const text = z.optional(z.string());

const MESSAGE = strictObject({
  text: z.string(),
  id: z.optional(name),
  userId: z.optional(name),
  files: z.optional(z.array(z.looseObject({ url: text, fileId: text, mediaType: text, filename: text }))),
});

export const RUN = strictObject({
  upstream: described(z.string(), "A name in `UPSTREAMS`."),
  path: described(
    z._default(z.string().check(z.trim(), z.maxLength(2048)), ""),
    "Under the upstream's URL, such as `/threads/runs`.",
  ),
  body: described(upstreamBody, "Sent to the upstream, with streaming switched on."),
  message: described(
    z.optional(z.union([MESSAGE, z.boolean()], "expected {text, id?, userId?, files?}, or true")),
    "Logged as `user.message`. `true` takes the user's last message in `body`.",
  ),
  dialect: described(z.optional(z.enum(DIALECT_CHOICES)), "For an upstream that is configured without one."),
});

export const TOOL_OUTPUTS = strictObject({
  outputs: z._default(z.array(strictObject({ toolCallId, output: anyJson })), []),
  approvals: z._default(z.array(strictObject({ toolCallId, approve: z.boolean() })), []),
  share: described(
    z.optional(z.boolean()),
    "Show the outputs to subscribers, also where the upstream does not report them.",
  ),
});

const isPublishable = (kind: string): boolean => kind === "user.message" || kind === `app.${plainName(kind.slice(4))}`;

const EVENT = strictObject({
  kind: z
    .string()
    .check(z.refine(isPublishable, 'expected "user.message", or "app." and up to 128 letters, digits and _ . : / -')),
  data: anyJson,
});

export const EVENTS = z.union(
  [EVENT, z.array(EVENT).check(z.minLength(1), z.maxLength(LIMITS.publishedEvents))],
  "expected {kind, data}, or a list of them",
);

/** Checks each event's `data`, whose shape depends on its kind. */
export function toPublications(body: z.infer<typeof EVENTS>): Publication[] {
  return [body].flat().map(({ kind, data }, index) => {
    const place = `The request body's ${Array.isArray(body) ? `${index}.data` : "data"}`;
    checkSize(data, place);
    return kind === "user.message"
      ? { kind, data: validate(MESSAGE, data, "bad_request", place) }
      : { kind: kind as `app.${string}`, data };
  });
}
