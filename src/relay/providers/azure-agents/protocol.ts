import { attempt, unwrap } from "../../../base/errors.ts";
import { id, int, type Json, list } from "../../../base/json.ts";
import { sleep } from "../../../base/time.ts";
import { asText, nonEmpty } from "../../normalize/shapes.ts";
import { extend, pathOf } from "../../upstream/urls.ts";
import { answersOf } from "../bodies.ts";
import type { OpenRun, Protocol } from "../protocol.ts";
import { catchUp, isRunObject } from "./catch-up.ts";

/** 100 is the most that Azure gives in a page. */
const PAGE = { order: "asc", limit: "100" };

export const azureAgents: Protocol = {
  answersIn: (body) =>
    answersOf(
      list(body.tool_outputs).map((entry) => [entry.tool_call_id, entry.output]),
      list(body.tool_approvals).map((entry) => [entry.tool_call_id, entry.approve]),
    ),

  submit(open, { outputs, approvals }) {
    const body = {
      tool_outputs: nonEmpty(
        outputs.map(({ toolCallId, output }) => ({ tool_call_id: toolCallId, output: asText(output) ?? "null" })),
      ),
      tool_approvals: nonEmpty(approvals.map(({ toolCallId, approve }) => ({ tool_call_id: toolCallId, approve }))),
      stream: true,
    };
    return { method: "POST", url: runUrl(open, "submit_tool_outputs"), body };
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

/** Azure takes a moment to free a thread whose run was cancelled. */
const TRIES_WHILE_BLOCKED = 6;

/** Azure starts no run on a thread where one is open, and its refusal names that run. The stream's last gives way. */
export async function unblocked<T>(
  send: () => Promise<T>,
  lastRunId: string,
  cancel: () => Promise<unknown>,
): Promise<T> {
  for (let tries = 1; ; tries++) {
    const outcome = await attempt(send);
    const isBlocked =
      "problem" in outcome && outcome.problem.upstreamStatus === 400 && outcome.problem.message.includes(lastRunId);
    if (!isBlocked || tries === TRIES_WHILE_BLOCKED) return unwrap(outcome);
    await (tries === 1 ? attempt(cancel) : sleep(1000));
  }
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
