import * as v from "valibot";
import { type Outcome, RelayError, unwrap } from "../../../base/errors.ts";
import { described } from "../../../base/validate.ts";
import { toRequest } from "../../objects/calls.ts";
import type { CommandResult } from "../../objects/command-calls.ts";
import { hubOf } from "../../objects/env.ts";
import { STATUS } from "../../objects/status.ts";
import { DIALECT_CHOICES } from "../../providers/registry.ts";
import { CLAIM, EVENTS, IF_BUSY, QUEUED, RUN, TOOL_OUTPUTS, UNSENT } from "../../runs/command-bodies.ts";
import { publicly } from "../../upstream/exchange.ts";
import { ANSWER_QUERY, prepareAnswer } from "../answer.ts";
import { hasKey } from "../auth.ts";
import { answerJson, deliver } from "../deliver.ts";
import { ONCE } from "../idempotency.ts";
import { operation, type RelayContext, STREAM_PATH } from "../operation.ts";
import { withRetry } from "../retry.ts";

const ACCEPTED = v.object({
  stream: v.string(),
  cursor: described(v.string(), "The command's events come after this."),
});

const STREAMED = { description: "With `format`: the run, from this command on.", mediaType: "text/event-stream" };

/** Gives the command, and answers 202, or with its run if `query` asks for that. */
async function give(
  c: RelayContext,
  stream: string,
  command: () => Promise<CommandResult>,
  query?: v.InferOutput<typeof ANSWER_QUERY>,
): Promise<Response> {
  const answer = query && (await prepareAnswer(c, stream, query));
  const outcome = await command();
  // An upstream's own words can name hosts, principals and resources.
  if ("problem" in outcome && /^(upstream_|misconfigured)/.test(outcome.problem.code) && !hasKey(c)) {
    throw RelayError.from({ ...outcome.problem, message: publicly(outcome.problem) });
  }
  const cursor = unwrap(outcome);
  return answer
    ? answer(cursor, outcome.continues ? { id: outcome.continues } : undefined)
    : c.json({ stream, cursor }, 202);
}

export const commands = [
  operation({
    id: "startRun",
    method: "post",
    path: `${STREAM_PATH}/runs`,
    access: "key",
    summary: "Start a run on a configured upstream",
    headers: ONCE,
    query: ANSWER_QUERY,
    body: RUN,
    hubParses: true,
    replies: {
      200: STREAMED,
      202: { description: "The upstream has answered, and the run is streaming.", schema: ACCEPTED },
    },
    handle: (c, { stream, query }) => give(c, stream, () => deliver(c, stream, "runs"), query),
  }),

  operation({
    id: "submitToolOutputs",
    method: "post",
    path: `${STREAM_PATH}/tool-outputs`,
    access: "approve",
    summary: "Answer the waiting run's tool calls",
    headers: ONCE,
    query: ANSWER_QUERY,
    body: TOOL_OUTPUTS,
    hubParses: true,
    replies: { 200: STREAMED, 202: { description: "The run goes on, on the same stream.", schema: ACCEPTED } },
    handle: (c, { stream, query }) => give(c, stream, () => deliver(c, stream, "tool-outputs"), query),
  }),

  operation({
    id: "readRound",
    method: "get",
    path: `${STREAM_PATH}/round`,
    access: "key",
    summary: "Read the calls that the run waits for, and the queued messages",
    replies: { 200: { description: "`{cursor, version, active, round, queue}`.", mediaType: "application/json" } },
    handle: async (c, { stream }) => answerJson(c, await deliver(c, stream, "round")),
  }),

  operation({
    id: "claimCalls",
    method: "post",
    path: `${STREAM_PATH}/claim`,
    access: "key",
    summary: "Take waiting calls for yourself, so that nobody else runs their tools",
    body: CLAIM,
    hubParses: true,
    replies: {
      200: { description: "The calls that are yours.", schema: v.object({ toolCallIds: v.array(v.string()) }) },
    },
    handle: async (c, { stream }) => answerJson(c, await deliver(c, stream, "claim")),
  }),

  operation({
    id: "queueMessage",
    method: "post",
    path: `${STREAM_PATH}/queue`,
    access: "key",
    summary: "Keep a user's message until a run is started with it",
    headers: ONCE,
    body: QUEUED,
    hubParses: true,
    replies: { 202: { description: "The message is stored, and logged as `user.queued`.", schema: ACCEPTED } },
    handle: (c, { stream }) => give(c, stream, () => deliver(c, stream, "queue")),
  }),

  operation({
    id: "failQueuedMessage",
    method: "post",
    path: `${STREAM_PATH}/queue/fail`,
    access: "key",
    summary: "Give up a queued message for which no request could be built",
    body: UNSENT,
    hubParses: true,
    replies: { 202: { description: "The message is logged, with a run that has failed.", schema: ACCEPTED } },
    handle: (c, { stream }) => give(c, stream, () => deliver(c, stream, "queue/fail")),
  }),

  operation({
    id: "cancelRun",
    method: "post",
    path: `${STREAM_PATH}/cancel`,
    access: "cancel",
    summary: "Cancel the active run",
    replies: { 202: { description: "The run ends with `run.cancelled`, unless it ends first.", schema: ACCEPTED } },
    handle: (c, { stream }) => give(c, stream, () => withRetry<CommandResult>(() => hubOf(c.env, stream).cancel())),
  }),

  operation({
    id: "publish",
    method: "post",
    path: `${STREAM_PATH}/publish`,
    access: "key",
    summary: "Add events of your own, or a user's message",
    headers: ONCE,
    body: EVENTS,
    hubParses: true,
    replies: { 202: { description: "The events are stored.", schema: ACCEPTED } },
    handle: (c, { stream }) => give(c, stream, () => deliver(c, stream, "publish")),
  }),

  operation({
    id: "ingest",
    method: "post",
    path: `${STREAM_PATH}/ingest`,
    access: "key",
    summary: "Relay an upstream SSE stream that the caller holds",
    query: v.object({
      dialect: described(
        v.optional(v.picklist(DIALECT_CHOICES)),
        "`auto` detects any. If absent, only the first four are detected.",
      ),
      ifBusy: IF_BUSY,
    }),
    rawBody: "text/event-stream",
    replies: {
      200: {
        description: "The body has ended and all its events are stored, or its run was cancelled.",
        schema: v.object({
          stream: v.string(),
          cursor: v.string(),
          events: v.number(),
          warnings: v.array(v.string()),
          cancelled: v.optional(v.literal(true)),
        }),
      },
    },
    async handle(c, { stream, query }) {
      const request = toRequest({ type: "ingest", ...query }, c.req.raw.body);
      const response = await hubOf(c.env, stream).fetch(request);
      return c.json({ stream, ...unwrap(await response.json<Outcome<object>>()) });
    },
  }),

  operation({
    id: "readStatus",
    method: "get",
    path: STREAM_PATH,
    access: "key",
    summary: "Read a stream's status and counters",
    replies: { 200: { description: "Also for a stream that does not exist yet.", schema: STATUS } },
    handle: async (c, { stream }) => c.json(await withRetry(() => hubOf(c.env, stream).status())),
  }),

  operation({
    id: "deleteStream",
    method: "delete",
    path: STREAM_PATH,
    access: "key",
    summary: "Delete a stream, and end its run and its subscribers",
    replies: { 204: { description: "Nothing of the stream is left." } },
    async handle(c, { stream }) {
      await withRetry(() => hubOf(c.env, stream).erase());
      return c.body(null, 204);
    },
  }),
];
