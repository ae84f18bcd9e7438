import * as z from "zod/mini";
import { type Outcome, RelayError, unwrap } from "../../base/errors.ts";
import { isObject, type Json } from "../../base/json.ts";
import { toBytes } from "../../base/text.ts";
import { described, strictObject } from "../../base/validate.ts";
import { DIALECT_NAMES } from "../../dialects/registry.ts";
import { toRequest } from "../../objects/calls.ts";
import type { Hub } from "../../objects/hub.ts";
import { STATUS } from "../../objects/status.ts";
import type { Attempt } from "../../upstream/idempotency.ts";
import { operation, type RelayContext, STREAM_PATH } from "../operation.ts";
import { withRetry } from "../retry.ts";

const LONGEST_KEY = 255;

const ONCE = { "Idempotency-Key": "A repeat with the same key gets the first answer, and reaches no upstream." };

const ACCEPTED = z.object({
  stream: z.string(),
  cursor: described(z.string(), "The command's events come after this."),
});

const toolCallId = z.string().check(z.minLength(1));

/** Checked but not rebuilt, so that every key reaches the upstream. */
const upstreamBody = z
  .unknown()
  .check(z.refine(isObject, "expected a JSON object"), z.meta({ type: "object" })) as z.ZodMiniType<Json>;

/** The runtime retries some calls by itself, so a request without a key gets one of its own. */
async function attemptOf(c: RelayContext, request: object): Promise<Attempt> {
  const key = c.req.header("idempotency-key")?.trim() || crypto.randomUUID();
  if (key.length > LONGEST_KEY)
    throw new RelayError("bad_request", `An Idempotency-Key may have ${LONGEST_KEY} characters.`);
  const digest = await crypto.subtle.digest("SHA-256", toBytes(JSON.stringify(request)));
  return { key, fingerprint: btoa(String.fromCharCode(...new Uint8Array(digest, 0, 12))) };
}

async function accept(
  c: RelayContext,
  stream: string,
  command: (hub: DurableObjectStub<Hub>) => Promise<Outcome<string>>,
): Promise<Response> {
  const cursor = unwrap(await withRetry(() => command(c.env.HUB.getByName(stream))));
  return c.json({ stream, cursor }, 202);
}

export const commands = [
  operation({
    id: "startRun",
    method: "post",
    path: `${STREAM_PATH}/runs`,
    access: "key",
    summary: "Start a run on a configured upstream",
    headers: ONCE,
    body: strictObject({
      upstream: described(z.string(), "A name in `UPSTREAMS`."),
      path: described(
        z._default(z.string().check(z.trim(), z.maxLength(2048)), ""),
        "Under the upstream's URL, such as `/threads/runs`.",
      ),
      body: described(upstreamBody, "Sent to the upstream with `stream: true`."),
    }),
    replies: { 202: { description: "The upstream has answered, and the run is streaming.", schema: ACCEPTED } },
    async handle(c, { stream, body }) {
      const once = await attemptOf(c, body);
      return accept(c, stream, (hub) => hub.start(body, once));
    },
  }),

  operation({
    id: "submitToolOutputs",
    method: "post",
    path: `${STREAM_PATH}/tool-outputs`,
    access: "key",
    summary: "Answer the waiting run's tool calls",
    headers: ONCE,
    body: strictObject({
      outputs: z._default(z.array(strictObject({ toolCallId, output: z.string() })), []),
      approvals: z._default(z.array(strictObject({ toolCallId, approve: z.boolean() })), []),
    }),
    replies: { 202: { description: "The run goes on, on the same stream.", schema: ACCEPTED } },
    async handle(c, { stream, body }) {
      const once = await attemptOf(c, body);
      return accept(c, stream, (hub) => hub.submit(body, once));
    },
  }),

  operation({
    id: "cancelRun",
    method: "post",
    path: `${STREAM_PATH}/cancel`,
    access: "key",
    summary: "Cancel the active run",
    replies: { 202: { description: "The run ends with `run.cancelled`, unless it ends first.", schema: ACCEPTED } },
    handle: (c, { stream }) => accept(c, stream, (hub) => hub.cancel()),
  }),

  operation({
    id: "ingest",
    method: "post",
    path: `${STREAM_PATH}/ingest`,
    access: "key",
    summary: "Relay an upstream SSE stream that the caller holds",
    query: z.object({ dialect: described(z.optional(z.enum(DIALECT_NAMES)), "Detected if absent.") }),
    rawBody: "text/event-stream",
    replies: {
      200: {
        description: "The body has ended, and all its events are stored.",
        schema: z.object({ stream: z.string(), cursor: z.string(), events: z.int(), warnings: z.array(z.string()) }),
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
