import * as v from "valibot";
import { type Outcome, RelayError, unwrap } from "../../../base/errors.ts";
import { toPortable } from "../../../base/json.ts";
import { described } from "../../../base/validate.ts";
import { toRequest } from "../../objects/calls.ts";
import type { CommandResult } from "../../objects/commands.ts";
import type { Hub } from "../../objects/hub.ts";
import { STATUS } from "../../objects/status.ts";
import { DIALECT_CHOICES } from "../../providers/registry.ts";
import { EVENTS, RUN, TOOL_OUTPUTS, toPublications } from "../../runs/command-bodies.ts";
import { publicly } from "../../upstream/exchange.ts";
import { ANSWER_QUERY, prepareAnswer } from "../answer.ts";
import { hasKey } from "../auth.ts";
import { idempotencyOf, ONCE } from "../idempotency.ts";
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
  command: (hub: DurableObjectStub<Hub>) => Promise<CommandResult>,
  query?: v.InferOutput<typeof ANSWER_QUERY>,
): Promise<Response> {
  const answer = query && (await prepareAnswer(c, stream, query));
  const outcome = await withRetry(() => command(c.env.HUB.getByName(stream)));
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
    replies: {
      200: STREAMED,
      202: { description: "The upstream has answered, and the run is streaming.", schema: ACCEPTED },
    },
    async handle(c, { stream, query, body }) {
      const once = await idempotencyOf(c, body);
      return give(c, stream, (hub) => hub.start(toPortable(body), once), query);
    },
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
    replies: { 200: STREAMED, 202: { description: "The run goes on, on the same stream.", schema: ACCEPTED } },
    async handle(c, { stream, query, body }) {
      if ((body.outputs.length || body.share) && !hasKey(c)) {
        throw new RelayError("forbidden", "A token can send only approvals. Outputs need the API key.");
      }
      const once = await idempotencyOf(c, body);
      return give(c, stream, (hub) => hub.submit(toPortable(body), once), query);
    },
  }),

  operation({
    id: "cancelRun",
    method: "post",
    path: `${STREAM_PATH}/cancel`,
    access: "cancel",
    summary: "Cancel the active run",
    replies: { 202: { description: "The run ends with `run.cancelled`, unless it ends first.", schema: ACCEPTED } },
    handle: (c, { stream }) => give(c, stream, (hub) => hub.cancel()),
  }),

  operation({
    id: "publish",
    method: "post",
    path: `${STREAM_PATH}/publish`,
    access: "key",
    summary: "Add events of your own, or a user's message",
    headers: ONCE,
    body: EVENTS,
    replies: { 202: { description: "The events are stored.", schema: ACCEPTED } },
    async handle(c, { stream, body }) {
      const [events, once] = [toPortable(toPublications(body)), await idempotencyOf(c, body)];
      return give(c, stream, (hub) => hub.publish(events, once));
    },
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
    }),
    rawBody: "text/event-stream",
    replies: {
      200: {
        description: "The body has ended, and all its events are stored.",
        schema: v.object({ stream: v.string(), cursor: v.string(), events: v.number(), warnings: v.array(v.string()) }),
      },
    },
    async handle(c, { stream, query }) {
      const request = toRequest({ type: "ingest", dialect: query.dialect }, c.req.raw.body);
      const response = await c.env.HUB.getByName(stream).fetch(request);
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
    handle: async (c, { stream }) => c.json(await withRetry(() => c.env.HUB.getByName(stream).status())),
  }),

  operation({
    id: "deleteStream",
    method: "delete",
    path: STREAM_PATH,
    access: "key",
    summary: "Delete a stream, and end its run and its subscribers",
    replies: { 204: { description: "Nothing of the stream is left." } },
    async handle(c, { stream }) {
      await withRetry(() => c.env.HUB.getByName(stream).erase());
      return c.body(null, 204);
    },
  }),
];
