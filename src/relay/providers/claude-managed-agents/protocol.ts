import { attempt, RelayError, unwrap } from "../../../base/errors.ts";
import { id, type Json, list, str } from "../../../base/json.ts";
import { sleep } from "../../../base/time.ts";
import type { Call, Upstream } from "../../upstream/upstream.ts";
import { extend } from "../../upstream/urls.ts";
import { answersOf } from "../bodies.ts";
import type { JsonCall, OpenRun, Protocol, SendContext } from "../protocol.ts";
import { asContent } from "../resend.ts";
import { throughSession } from "../session.ts";
import { callIdIn, isCustom } from "./calls.ts";
import { decoder } from "./decode.ts";
import { INPUT_POSTED, turnOf } from "./state.ts";

const EVENTS_PATH = /\/sessions\/([^/]+)\/events\/?$/;
const VERSION = "2023-06-01";
const BETA = "managed-agents-2026-04-01";

/** A session refuses messages while calls wait, and for a moment after they were answered or interrupted. */
const BLOCKED = /waiting (on|for)/i;
const PAUSES_WHILE_BLOCKED_MS = [200, 400, 800, 1600, 3200];

const RESULTS = new Set<unknown>(["user.custom_tool_result", "user.tool_result"]);

export const claudeManagedAgents: Protocol = {
  decoder,
  sdk: { movesRun: EVENTS_PATH },
  recognises: ({ url, body }) =>
    EVENTS_PATH.test(url.pathname) && list(body.events).some(({ type }) => str(type)?.startsWith("user.")),
  // The events come on a stream of their own, and the API refuses a field that it does not know.
  streamed: (call) => call,

  messagesIn: (body) =>
    list(body.events).flatMap(({ type, content }) => (type === "user.message" ? { role: "user", content } : [])),

  answersIn(body) {
    const events = list(body.events);
    return answersOf(
      events.filter(({ type }) => RESULTS.has(type)).map((event) => [callIdIn(event), event.content]),
      events
        .filter(({ type }) => type === "user.tool_confirmation")
        .map((event) => [callIdIn(event), event.result === "allow"]),
    );
  },

  ...throughSession({
    streamCall: (url, upstream) => ({
      method: "GET",
      url: extend(url, "stream?event_deltas[]=agent.message"),
      headers: headersFor(upstream),
    }),
    post,
    missed,
    endsTurn: ({ type }) => /^session\.(status_idle|status_terminated|deleted)$/.test(str(type) ?? ""),
  }),

  submit({ url, run }, { outputs, approvals }) {
    const results = outputs.map(({ toolCallId, output, isError }) => {
      const call = run.action?.toolCalls.find((call) => call.id === toolCallId);
      const result = { content: asBlocks(output), is_error: isError };
      return call && !isCustom(call)
        ? { type: "user.tool_result", tool_use_id: toolCallId, ...result }
        : { type: "user.custom_tool_result", custom_tool_use_id: toolCallId, ...result };
    });
    const confirmations = approvals.map(({ toolCallId, approve }) => ({
      type: "user.tool_confirmation",
      tool_use_id: toolCallId,
      result: approve ? "allow" : "deny",
    }));
    return { method: "POST", url, body: { events: [...results, ...confirmations] } };
  },

  // One interrupt both stops a turn and closes its calls, and a cancel makes whichever of these two calls there is.
  cancel: (open) => (isBlocking(open) ? undefined : interrupt(open)),
  closeCalls: (open) => (isBlocking(open) ? interrupt(open) : undefined),
};

const isBlocking = ({ response }: OpenRun): boolean => response?.waiting === true && !response.answered;

const interrupt = ({ url, upstream }: OpenRun): Call => ({
  method: "POST",
  url,
  headers: headersFor(upstream),
  body: { events: [{ type: "user.interrupt" }] },
});

/** The two headers that the API demands, where the upstream's configuration lacks them. */
function headersFor({ config }: Upstream): Record<string, string> {
  const configured = new Headers(config.headers);
  const betas = configured.get("anthropic-beta") ?? "";
  return {
    "anthropic-version": configured.get("anthropic-version") ?? VERSION,
    "anthropic-beta": betas.includes("managed-agents") ? betas : [betas, BETA].filter(Boolean).join(","),
  };
}

/** The API refuses an empty text block. */
function asBlocks(output: unknown): unknown {
  const content = asContent(output, /^(text|image|document|search_result)$/);
  if (typeof content !== "string") return content;
  return content ? [{ type: "text", text: content }] : [];
}

const startsWork = ({ type }: Json): boolean => type !== "user.interrupt" && type !== "system.message";

async function post(call: JsonCall, { upstream, signal }: SendContext): Promise<Json> {
  if (!list(call.body.events).some(startsWork)) {
    const message = "body.events needs a message or an answer, or no turn would follow. To interrupt, cancel the run.";
    throw new RelayError("bad_request", message);
  }
  const tryOnce = () => attempt(() => upstream.json({ ...call, headers: headersFor(upstream) }, signal));
  let outcome = await tryOnce();
  for (const pause of PAUSES_WHILE_BLOCKED_MS) {
    if (!("problem" in outcome) || outcome.problem.upstreamStatus !== 400 || !BLOCKED.test(outcome.problem.message))
      break;
    await sleep(pause, signal);
    outcome = await tryOnce();
  }
  const input = list(unwrap(outcome).data).findLast(startsWork);
  return { type: INPUT_POSTED, session_id: EVENTS_PATH.exec(call.url.pathname)?.[1], event_id: id(input?.id) };
}

async function missed({ upstream, url, response }: OpenRun, signal: AbortSignal): Promise<Json[]> {
  const { last, inputId } = response ? turnOf(response) : {};
  const events = await listEvents(upstream, url, last?.at, signal);
  if (!last) {
    const input = events.findLastIndex((event) => (inputId ? event.id === inputId : event.type === "user.message"));
    return input < 0 ? [] : events.slice(input);
  }
  const known = events.findIndex((event) => event.id === last.id);
  return known < 0
    ? events.filter((event) => (str(event.processed_at) ?? "") > (last.at ?? ""))
    : events.slice(known + 1);
}

async function listEvents(
  upstream: Upstream,
  url: URL,
  since: string | undefined,
  signal: AbortSignal,
): Promise<Json[]> {
  const events: Json[] = [];
  const asked = new Set<string | undefined>();
  // The last page names no next one, as if it led back to the first. A list that names a page twice ends too.
  for (let page: string | undefined; !asked.has(page); ) {
    asked.add(page);
    const query = new URLSearchParams({ ...(since && { "created_at[gte]": since }), ...(page && { page }) });
    const call = { method: "GET", url: extend(url, `?${query}`), headers: headersFor(upstream) };
    const { data, next_page: next } = await upstream.json(call, signal);
    if (!Array.isArray(data)) throw upstream.unexpectedBody("the session's events");
    events.push(...list(data));
    page = str(next) || undefined;
  }
  return events;
}
