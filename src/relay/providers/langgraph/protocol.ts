// LangGraph Server. A run on a thread outlasts its stream, so it is cancelled by a call and can be recovered. A run
// without a thread lives only as long as its stream.

import { type Json, obj } from "../../../base/json.ts";
import { AUTO } from "../../normalize/detection.ts";
import { asMessages } from "../bodies.ts";
import type { JsonCall, Protocol } from "../protocol.ts";
import { decoder } from "./decode.ts";
import { answersIn, continuationOf } from "./interrupts.ts";
import { withCallsClosed } from "./open-calls.ts";
import { recover, withMetadata } from "./recovery.ts";
import { threadIdIn, threadUrl } from "./urls.ts";
import { speakerOf } from "./wire.ts";

/** The fields of a request that belong to one run, and not to the run that continues it. */
const OF_ONE_RUN = new Set(["input", "command", "checkpoint", "checkpoint_id", "after_seconds", "if_not_exists"]);

const isOnThread = ({ url }: { url: URL }): boolean => threadIdIn(url) !== undefined;

export const langgraph: Protocol = {
  decoder,
  recognises: ({ url }, dialect) => dialect === AUTO && /\/runs\/stream\/?$/.test(url.pathname),
  messagesIn: ({ input }) => asMessages(obj(input).messages).map((entry) => ({ ...entry, role: speakerOf(entry) })),
  answersIn,
  streamed,

  // The first frame comes only when a worker takes the run. A header names it at once, so it can be cancelled before.
  async send(given, context) {
    const { upstream, signal } = context;
    const call = await withCallsClosed(given, context);
    const response = await upstream.fetch(
      { ...call, headers: { accept: "text/event-stream", ...call.headers } },
      signal,
    );
    const stream = await upstream.streamIn(response);
    const runId = /\/runs\/([^/?]+)/.exec(response.headers.get("content-location") ?? "")?.[1];
    return runId ? withMetadata({ run_id: runId, attempt: 1 }, stream) : stream;
  },

  keepsRequest: (body) => body.assistant_id !== undefined,

  submit(open, answers, request) {
    if (!open.run.action || !isOnThread(open)) return undefined;
    const kept = Object.entries(request).filter(([field]) => !OF_ONE_RUN.has(field));
    const body = { ...Object.fromEntries(kept), ...continuationOf(open.run.action, answers) };
    return { method: "POST", url: open.url, body };
  },

  // Upstream, a run that waits has already ended.
  cancel({ response, url }) {
    if (!response || response.waiting || !isOnThread({ url })) return undefined;
    return { method: "POST", url: threadUrl(url, "runs", response.responseId, "cancel") };
  },

  confirmsCancel: true,
  recovery: { isPossible: isOnThread, tryOnce: recover },
};

/** Only `updates` and `values` report an interrupt. The server's default mode is `values`. */
function streamed(call: JsonCall): JsonCall {
  const modes = [call.body.stream_mode ?? []].flat();
  const isBlind = modes.length > 0 && !modes.includes("updates") && !modes.includes("values");
  const defaults: Json = isOnThread(call) ? { stream_resumable: true } : { on_disconnect: "cancel" };
  return { ...call, body: { ...defaults, ...call.body, ...(isBlind && { stream_mode: [...modes, "updates"] }) } };
}
