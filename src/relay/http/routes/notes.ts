import * as v from "valibot";
import { type Outcome, unwrap } from "../../../base/errors.ts";
import { described, strictObject } from "../../../base/validate.ts";
import { hubOf } from "../../objects/env.ts";
import { operation, type RelayContext, STREAM_PATH } from "../operation.ts";
import { withRetry } from "../retry.ts";

const key = v.pipe(v.string(), v.minLength(1), v.maxLength(256));
const time = described(v.number(), "Milliseconds since 1970.");

const asJson = (c: RelayContext, text: string): Response => c.body(text, 200, { "content-type": "application/json" });

export const notes = [
  operation({
    id: "readNotes",
    method: "get",
    path: `${STREAM_PATH}/notes`,
    access: "key",
    summary: "Read a stream's notes",
    replies: {
      200: {
        description: "The notes, in the order in which they were added.",
        schema: v.object({ notes: v.array(v.object({ key, value: v.unknown(), updatedAt: time })) }),
      },
    },
    handle: async (c, { stream }) => asJson(c, await withRetry(() => hubOf(c.env, stream).readNotes())),
  }),

  operation({
    id: "changeNote",
    method: "post",
    path: `${STREAM_PATH}/notes`,
    access: "key",
    summary: "Set, renew or remove one of a stream's notes",
    body: strictObject({
      key,
      value: described(v.optional(v.unknown()), "`null` removes the note. Without a value, it is renewed."),
    }),
    replies: { 200: { description: "The change is stored.", schema: v.object({ existed: v.boolean() }) } },
    async handle(c, { stream, body }) {
      const change = JSON.stringify(body);
      return c.json(unwrap(await withRetry<Outcome<object>>(() => hubOf(c.env, stream).changeNote(change))));
    },
  }),
];
