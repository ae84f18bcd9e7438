import { attempt, unwrap } from "../../../base/errors.ts";
import { id, int, type Json, list, obj } from "../../../base/json.ts";
import { atMost, sleep } from "../../../base/time.ts";
import { asText, nonEmpty } from "../../normalize/shapes.ts";
import { extend, pathOf } from "../../upstream/urls.ts";
import { answersOf, withStreamField } from "../bodies.ts";
import type { EventStream, JsonCall, OpenRun, Protocol, SendContext } from "../protocol.ts";
import { catchUp, isRunObject } from "./catch-up.ts";
import { decoder } from "./decode.ts";
import { sdk } from "./sdk.ts";

/** 100 is the most that Azure gives in a page. */
const PAGE = { order: "asc", limit: "100" };

/** Azure takes a moment to free a thread whose run was cancelled. */
const TRIES_WHILE_BLOCKED = 6;
const CANCEL_MS = 5000;

export const azureAgents: Protocol = {
  decoder,
  sdk,
  recognises: ({ url }) => /\/threads(\/[^/]+)?\/runs\/?$/.test(url.pathname),
  streamed: withStreamField,
  send: sendUnblocked,
  messagesIn: (body) => list(body.additional_messages ?? obj(body.thread).messages),

  answersIn: (body) =>
    answersOf(
      list(body.tool_outputs).map((entry) => [entry.tool_call_id, entry.output]),
      list(body.tool_approvals).map((entry) => [entry.tool_call_id, entry.approve]),
    ),

  keepsRequest: (body) => body.tool_resources !== undefined,

  submit(open, { outputs, approvals }, { tool_resources }) {
    const body = {
      tool_outputs: nonEmpty(
        outputs.map(({ toolCallId, output }) => ({ tool_call_id: toolCallId, output: asText(output) ?? "null" })),
      ),
      tool_approvals: nonEmpty(
        approvals.map(({ toolCallId, approve }) => {
          const headers = approve ? mcpHeadersFor(toolCallId, open, tool_resources) : undefined;
          return { tool_call_id: toolCallId, approve, headers };
        }),
      ),
    };
    return { method: "POST", url: runUrl(open, "submit_tool_outputs"), body, kept: { tool_resources } };
  },

  cancel: (open) => (open.run.threadId ? { method: "POST", url: runUrl(open, "cancel") } : undefined),

  confirmsCancel: true,

  recovery: {
    isPossible: ({ run }) => run.threadId !== undefined,

    async tryOnce(open, { isWhole, signal }) {
      const { upstream, run: progress } = open;
      // The run is read first: if it has ended, the steps and messages read after it are final.
      const run = await upstream.json({ method: "GET", url: runUrl(open) }, signal);
      if (!isRunObject(run, progress.id)) throw upstream.unexpectedBody("the run");
      const steps = await readAll(open, runUrl(open, "steps"), {}, signal);
      const messages = await readAll(open, threadUrl(open, "messages"), { run_id: progress.id }, signal);
      const seconds = int(run.expires_at);
      return {
        catchUp: (out) => catchUp({ run, steps, messages }, progress, out, isWhole),
        expiresAt: seconds ? seconds * 1000 : undefined,
      };
    },
  },
};

/** Azure starts no run on a thread where one is open, and its refusal names that run. The stream's last gives way. */
async function sendUnblocked(call: JsonCall, { upstream, signal, lastRunId }: SendContext): Promise<EventStream> {
  if (!lastRunId) return upstream.stream(call, signal);
  const cancel = { method: "POST", url: extend(call.url, pathOf(lastRunId, "cancel")) };
  for (let tries = 1; ; tries++) {
    const outcome = await attempt(() => upstream.stream(call, signal));
    const isBlocked =
      "problem" in outcome && outcome.problem.upstreamStatus === 400 && outcome.problem.message.includes(lastRunId);
    if (!isBlocked || tries === TRIES_WHILE_BLOCKED) return unwrap(outcome);
    if (tries === 1) await atMost(CANCEL_MS, upstream.json(cancel, signal));
    else await sleep(1000);
  }
}

/** An approved call goes to its MCP server with the approval's headers, and not with those that the run was given. */
function mcpHeadersFor(toolCallId: string, { run }: OpenRun, resources: unknown): unknown {
  const label = run.action?.toolCalls.find((call) => call.id === toolCallId)?.details?.server_label;
  return list(obj(resources).mcp).find((server) => server.server_label === label)?.headers;
}

function threadUrl({ upstream, url, run }: OpenRun, ...segments: string[]): URL {
  const project = new URL(url);
  project.pathname =
    /^(.*)\/threads(\/[^/]+)?\/runs(\/[^/]+\/submit_tool_outputs)?\/?$/.exec(url.pathname)?.[1] ??
    new URL(upstream.config.url).pathname;
  return extend(project, pathOf("threads", run.threadId ?? "", ...segments));
}

const runUrl = (open: OpenRun, ...segments: string[]): URL => threadUrl(open, "runs", open.run.id, ...segments);

async function readAll(
  { upstream }: OpenRun,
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
