// The views of a log that is held in memory.

import { EVERYTHING } from "../../src/events/filter.ts";
import { openingOf } from "../../src/relay/fanout/opening.ts";
import { FORMATS } from "../../src/relay/formats/registry.ts";
import { toEntry, toEvent } from "../../src/relay/log/entry.ts";
import { readOnce } from "../../src/relay/reads/read-once.ts";
import { memoryStorage, openLog } from "./memory-log.ts";

/** `drafts` may be events, whose numbers are then replaced. */
export function logOf(drafts) {
  const entries = drafts.map((draft, index) => toEntry({ draft }, "e", index + 1));
  const logs = new Map();
  /** The log as it is stored when it has `head` entries. */
  const logAt = (head) => {
    if (!logs.has(head)) {
      const storage = memoryStorage();
      const log = openLog(storage);
      for (let at = 0; at < head; at += 50) log.write("e", entries.slice(at, Math.min(at + 50, head)), {});
      storage.rowsRead = 0;
      logs.set(head, { log, storage });
    }
    return logs.get(head);
  };
  const positionAt = (head) => {
    const after = entries.slice(0, head).findLastIndex(({ kind }) => kind === "run.created");
    return {
      epoch: "e",
      first: 1,
      head,
      dropped: {},
      run: after < 0 ? undefined : { after, startsAfter: after, active: true },
    };
  };
  const subscriptionOf = (format, view, after?) => ({
    view: { format, filter: EVERYTHING, raw: false, untilRun: false, ...view },
    after,
  });
  const transcriptText = ({ format = "sse", head = entries.length, limit = undefined, ...view } = {}) =>
    readOnce(logAt(head).log, positionAt(head), {
      type: "transcript",
      subscription: subscriptionOf(format, view),
      limit,
    });
  return {
    rowsRead: () => logAt(entries.length).storage.rowsRead,
    events: entries.map(toEvent),
    transcriptText,
    transcript: (options?) => JSON.parse(transcriptText(options)),
    /** The text for a reader who comes when the log has `openedAt` entries, and reads up to `head` in batches. */
    stream(format, { after = 0, head = entries.length, openedAt = head, batch = 1, ...view } = {}) {
      const { subscription, seq } = openingOf(subscriptionOf(format, view, `e-${after}b`), positionAt(openedAt));
      let [all, last] = ["", { state: undefined, ends: false }];
      for (let at = seq; at < head && !last.ends; at += batch) {
        const context = { view: subscription.view, epoch: "e", compact: false, state: last.state };
        last = FORMATS[format].encode(entries.slice(at, Math.min(at + batch, head)), context);
        all += last.text;
      }
      return all;
    },
  };
}

/** Builders for the events of one run. */
export function runOf(runId = "run_1", threadId = "thread_1") {
  const event = (kind, data, ids = {}) => ({ kind, runId, threadId, data, ...ids });
  const run = (status, more = {}) =>
    event(`run.${status}`, { status: status === "created" ? "queued" : status, ...more });
  const calls = (stepId, ...toolCalls) => event("step.delta", { toolCalls }, { stepId });
  return {
    event,
    run,
    calls,
    say: (messageId, ...pieces) => [
      ...pieces.map((text) => event("message.delta", { index: 0, text }, { messageId })),
      event("message.completed", { role: "assistant", text: pieces.join(""), citations: [], files: [] }, { messageId }),
    ],
    ask: (stepId, call, more = {}) => [
      calls(stepId, call),
      run("requires_action", { action: { type: "submit_tool_outputs", toolCalls: [call] }, ...more }),
      event("stream.done", {}),
    ],
    close: (stepId, ...toolCalls) =>
      event("step.completed", { type: "tool_calls", status: "completed", toolCalls }, { stepId }),
  };
}

export const userSays = (id, text = id, more = {}) => ({ kind: "user.message", data: { id, text, ...more } });
