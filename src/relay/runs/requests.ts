// What a command sends upstream: a request that starts a run, or one that answers the waiting run's calls.

import { RelayError } from "../../base/errors.ts";
import type { Json } from "../../base/json.ts";
import type { Vars } from "../../base/settings.ts";
import type { Answers, NewMessage } from "../../events/types.ts";
import type { Origin } from "../providers/protocol.ts";
import { PROTOCOLS } from "../providers/protocols.ts";
import type { DialectChoice } from "../providers/registry.ts";
import { upstreamNamed } from "../upstream/config.ts";
import { type Call, Upstream } from "../upstream/upstream.ts";
import { beneath } from "../upstream/urls.ts";
import { answersAll, checkAnswers } from "./answers.ts";
import { userMessageOf } from "./messages.ts";
import { closingCalls, type UpstreamRun } from "./open-run.ts";
import type { RunLog } from "./run-log.ts";
import type { Answered, RunCommand } from "./states.ts";

export interface StartRequest extends Origin {
  body: Json;
  /** `"if-any"` is `true` for a caller who cannot know whether the body has one. */
  message?: NewMessage | boolean | "if-any";
  /** Takes the place of a dialect that is not configured. */
  dialect?: DialectChoice;
}

export type SubmittedAnswers = Answers & { share?: boolean };

export interface Outgoing {
  command: Extract<RunCommand, { type: "start" | "answer" }>;
  answered?: Answered;
  upstream: Upstream;
  origin: Origin;
  call: Call;
  dialect: DialectChoice | undefined;
}

/** These APIs have no `stream` field, and Gemini refuses a field that it does not know. */
const ALWAYS_STREAMING = new Set<unknown>(["gemini", "ai-sdk", "ag-ui"]);

export const isGeminiStream = (url: URL): boolean => /(:|%3A)streamGenerateContent$/i.test(url.pathname);

/** A caller's own request. It continues the waiting run if its body answers that run's calls. */
export function fromCaller(
  request: StartRequest,
  log: RunLog,
  upstreamRun: UpstreamRun | undefined,
  vars: Vars,
): Outgoing {
  const { body, message: given, dialect: fallback, ...origin } = request;
  const upstream = new Upstream(upstreamNamed(vars, origin.upstream), vars, origin.headers);
  const dialect = upstream.config.dialect ?? fallback;
  const url = beneath(upstream.config.url, origin.path);
  const isGemini = isGeminiStream(url);
  if (isGemini) url.searchParams.set("alt", "sse");
  const call = {
    method: "POST",
    url,
    body: isGemini || ALWAYS_STREAMING.has(dialect) ? body : { ...body, stream: true },
  };

  const answered = answeredBy(body, log);
  const message = given ? userMessageOf(given === "if-any" || given, body, answered !== undefined) : undefined;
  if (answered) {
    return {
      command: { type: "answer" },
      answered: { ...answered, message },
      upstream,
      origin,
      call,
      dialect: log.notes.dialect,
    };
  }
  if (given === true && !message) {
    throw new RelayError("bad_request", "message: it is true, but body holds no message of the user's. Give its text.");
  }
  const isCertain = log.notes.askedAfter !== undefined || closingCalls(upstreamRun).length > 0;
  return { command: { type: "start", isCertain, message }, upstream, origin, call, dialect };
}

/** The answers in a request's body, if they are those that the waiting run needs. */
export function answeredBy(body: Json, log: RunLog): Answered | undefined {
  const { dialect } = log.notes;
  const action = log.state.run.is === "waiting" ? log.normalizer.runs.current?.action : undefined;
  const answers = action && dialect && PROTOCOLS[dialect].answersIn(body, action);
  return answers && answersAll(action, answers) ? { answers, shared: false } : undefined;
}

/** The request that the relay builds from tool outputs. */
export function fromOutputs(
  { share, ...answers }: SubmittedAnswers,
  log: RunLog,
  upstreamRun: UpstreamRun | undefined,
): Outgoing {
  const { origin, dialect } = log.notes;
  const action = log.normalizer.runs.current?.action;
  if (!action) throw new RelayError("no_run", "No run is waiting for tool outputs on this stream.");
  const call = upstreamRun?.protocol.submit?.(upstreamRun, answers, log.request);
  if (!upstreamRun || !call || !origin) {
    const message =
      "The relay can continue only a provider's run that it started. Send the answers in a request of your own, on /runs, or ingest the next response.";
    throw new RelayError("not_continuable", message);
  }
  checkAnswers(action, answers);
  if (isGeminiStream(call.url)) call.url.searchParams.set("alt", "sse");
  const answered = { answers, shared: share ?? upstreamRun.protocol.sharesOutputs ?? false };
  return { command: { type: "answer" }, answered, upstream: upstreamRun.upstream, origin, call, dialect };
}
