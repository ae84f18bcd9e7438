// A command's streamed answer is a subscriber like any other, whose cursor is the command's.

import * as v from "valibot";
import type { RelayContext } from "./operation.ts";
import { authorizedRead, format, formatNamed, RUN_QUERY } from "./read-query.ts";
import { subscribe } from "./subscribe.ts";

export const ANSWER_QUERY = v.object({
  ...v.omit(RUN_QUERY, ["after"]).entries,
  format: format("Answer 200 with the run itself, in this format, in place of 202."),
});

/** `run` is given when the command continues a run that was waiting. */
export type StreamedAnswer = (cursor: string, run?: { id: string }) => Promise<Response>;

/** Call it before the command, so that a bad query is refused before anything starts. Undefined without `format`. */
export async function prepareAnswer(
  c: RelayContext,
  stream: string,
  query: v.InferOutput<typeof ANSWER_QUERY>,
): Promise<StreamedAnswer | undefined> {
  if (!query.format) return undefined;
  const until = query.until ?? "run";
  const subscription = authorizedRead(c, formatNamed(query.format), { ...query, until });
  return (after, run) => {
    const view = { ...subscription.view, hasAnswered: run && true };
    return subscribe(c, stream, { ...subscription, view, after, startsRun: !run, emptyIf: "never" });
  };
}
