import * as v from "valibot";
import { described } from "../../../base/validate.ts";
import { NOTE_CHANGE } from "../../runs/command-bodies.ts";
import { answerJson, deliver } from "../deliver.ts";
import { operation, STREAM_PATH } from "../operation.ts";

const NOTE = v.object({
  key: v.string(),
  value: v.unknown(),
  updatedAt: described(v.number(), "Milliseconds since 1970."),
});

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
        schema: v.object({ notes: v.array(NOTE) }),
      },
    },
    handle: async (c, { stream }) => answerJson(c, await deliver(c, stream, "notes")),
  }),

  operation({
    id: "changeNote",
    method: "post",
    path: `${STREAM_PATH}/notes`,
    access: "key",
    summary: "Set, renew or remove one of a stream's notes",
    body: NOTE_CHANGE,
    hubParses: true,
    replies: { 200: { description: "The change is stored.", schema: v.object({ existed: v.boolean() }) } },
    handle: async (c, { stream }) => answerJson(c, await deliver(c, stream, "notes/change")),
  }),
];
