import { RelayError } from "../../base/errors.ts";
import { id, type Json, list } from "../../base/json.ts";
import { catchUp, isRunObject } from "../../dialects/azure-catch-up.ts";
import { nonEmpty } from "../../normalize/shapes.ts";
import { extend, pathOf } from "../urls.ts";
import type { Conversation, Protocol } from "./protocol.ts";

/** 100 is the most that Azure gives in a page. */
const PAGE = { order: "asc", limit: "100" };

export const azureAgents: Protocol = {
  submit(conversation, { outputs, approvals }) {
    const body = {
      tool_outputs: nonEmpty(outputs.map(({ toolCallId, output }) => ({ tool_call_id: toolCallId, output }))),
      tool_approvals: nonEmpty(approvals.map(({ toolCallId, approve }) => ({ tool_call_id: toolCallId, approve }))),
      stream: true,
    };
    return { method: "POST", url: runUrl(conversation, "submit_tool_outputs"), body };
  },

  cancel: (conversation) => ({ method: "POST", url: runUrl(conversation, "cancel") }),

  streamsCancellation: true,

  canRecover: ({ run }) => run.threadId !== undefined,

  async recover(conversation, signal) {
    const { upstream, recorder, run: progress } = conversation;
    // The run is read first: if it has ended, the steps and messages read after it are final.
    const run = await upstream.json({ method: "GET", url: runUrl(conversation) }, signal);
    if (!isRunObject(run, progress.id)) {
      throw new RelayError("upstream_error", `${upstream.label} did not answer with the run.`, { upstreamStatus: 200 });
    }
    const steps = await readAll(conversation, runUrl(conversation, "steps"), {}, signal);
    const messages = await readAll(conversation, threadUrl(conversation, "messages"), { run_id: progress.id }, signal);
    const isWhole = recorder.journal.retains((recorder.state.openAfter ?? 0) + 1);
    recorder.record((out) => catchUp({ run, steps, messages }, progress, out, isWhole));
    return null;
  },
};

function threadUrl({ upstream, url, run }: Conversation, ...segments: string[]): URL {
  const project = new URL(url);
  project.pathname =
    /^(.*)\/threads(\/[^/]+)?\/runs\/?$/.exec(url.pathname)?.[1] ?? new URL(upstream.config.url).pathname;
  return extend(project, pathOf("threads", run.threadId ?? "", ...segments));
}

const runUrl = (conversation: Conversation, ...segments: string[]): URL =>
  threadUrl(conversation, "runs", conversation.run.id, ...segments);

async function readAll(
  { upstream }: Conversation,
  base: URL,
  query: Record<string, string>,
  signal: AbortSignal,
): Promise<Json[]> {
  const items: Json[] = [];
  const asked = new Set<string | undefined>();
  // A list that names a page twice would never end.
  for (let after: string | undefined; !asked.has(after); ) {
    asked.add(after);
    const url = extend(base, `?${new URLSearchParams({ ...query, ...PAGE, ...(after && { after }) })}`);
    const page = await upstream.json({ method: "GET", url }, signal);
    items.push(...list(page.data));
    if (page.has_more !== true) break;
    after = id(page.last_id ?? items.at(-1)?.id);
  }
  return items;
}
