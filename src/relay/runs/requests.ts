// What a command sends upstream: a request that starts a run, or one that answers the waiting run's calls.

import { RelayError } from "../../base/errors.ts";
import type { Json } from "../../base/json.ts";
import type { Vars } from "../../base/settings.ts";
import type { Action, Answers, NewMessage } from "../../events/types.ts";
import type { JsonCall, Protocol } from "../providers/protocol.ts";
import type { DialectChoice } from "../providers/registry.ts";
import { PROTOCOLS } from "../providers/registry.ts";
import { messagesIn, protocolFor, streamed } from "../providers/requests.ts";
import { upstreamNamed } from "../providers/upstreams.ts";
import { Upstream } from "../upstream/upstream.ts";
import { beneath } from "../upstream/urls.ts";
import { answersAll, answersForUpstream, type Gathered } from "./answers.ts";
import { userMessageOf } from "./messages.ts";
import { isFree } from "./moves.ts";
import { closingCalls, type UpstreamRun } from "./open-run.ts";
import type { RunLog } from "./run-log.ts";
import type { Answered, RunCommand } from "./states.ts";
import type { Origin } from "./stored-state.ts";

export type OnBusy = "reject" | "interrupt";

export interface StartRequest extends Origin {
  body: Json;
  /** `"if-any"` is `true` for a caller who cannot know whether the body has one. */
  message?: NewMessage | boolean | "if-any";
  /** Takes the place of a dialect that is not configured. */
  dialect?: DialectChoice;
  ifBusy?: OnBusy;
  ifVersion?: string;
  /** It continues a waiting run even if it does not answer that run's calls, as when one agent hands over to another. */
  handsOver?: true;
}

export interface SubmittedAnswers extends Answers {
  share?: boolean;
  round?: string;
  ask?: string[];
}

export interface Outgoing {
  command: Extract<RunCommand, { type: "start" | "answer" }>;
  answered?: Answered;
  upstream: Upstream;
  origin: Origin;
  call: JsonCall;
  /** Absent while it is not known which API the upstream has. */
  protocol: Protocol | undefined;
  dialect: DialectChoice | undefined;
}

/** A caller's own request. It continues the waiting run if its body answers that run's calls. */
export function fromCaller(
  request: StartRequest,
  log: RunLog,
  upstreamRun: UpstreamRun | undefined,
  vars: Vars,
): Outgoing {
  const { body, message: given, dialect: fallback, handsOver } = request;
  const origin = { upstream: request.upstream, path: request.path, headers: request.headers };
  const config = upstreamNamed(vars, origin.upstream);
  const upstream = new Upstream(config, vars, origin.headers);
  const dialect = config.dialect ?? fallback;
  const asGiven = { method: "POST", url: beneath(config.url, origin.path), body };
  const protocol = protocolFor(asGiven, dialect);
  const call = streamed(asGiven, protocol);
  const answered = answeredBy(body, log);
  const continuing = {
    command: { type: "answer" },
    upstream,
    origin,
    call,
    protocol,
    dialect: log.notes.dialect,
  } as const;
  if (!answered && handsOver && waitingAction(log)) {
    return { ...continuing, answered: { answers: { outputs: [], approvals: [] } } };
  }
  const message = given
    ? userMessageOf(given === "if-any" || given, messagesIn(body, protocol), answered !== undefined)
    : undefined;
  // A provider demands a result for every call, so a message that interrupts comes with stand-ins for those.
  const hasStandIns = message && request.ifBusy === "interrupt" && answered && hasOutputOfCall(answered, log);
  if (answered && !hasStandIns) return { ...continuing, answered: { ...answered, message } };
  if (given === true && !message) {
    throw new RelayError("bad_request", "message: it is true, but body holds no message of the user's. Give its text.");
  }
  const isCertain = log.notes.askedAfter !== undefined || closingCalls(upstreamRun).length > 0;
  return { command: { type: "start", isCertain, message }, upstream, origin, call, protocol, dialect };
}

const waitingAction = (log: RunLog): Action | undefined =>
  isFree(log.state.run) && log.notes.openAfter !== undefined ? log.normalizer.runs.current?.action : undefined;

/** An answer can also be to a question, or be a message that an agent takes in place of any output. */
function hasOutputOfCall({ answers }: Answered, log: RunLog): boolean {
  const calls = waitingAction(log)?.toolCalls ?? [];
  return answers.outputs.some(
    ({ toolCallId, output }) => output !== undefined && calls.some(({ id }) => id === toolCallId),
  );
}

/** The answers in a request's body, if they are those that the waiting run needs. */
export function answeredBy(body: Json, log: RunLog): Answered | undefined {
  const { dialect } = log.notes;
  const action = waitingAction(log);
  const answers = action && dialect && PROTOCOLS[dialect].answersIn(body, action, log.normalizer.runs.current?.id);
  return answers && answersAll(action, answers) ? { answers } : undefined;
}

export const notContinuable = (): RelayError =>
  new RelayError(
    "not_continuable",
    "The relay can continue only a provider's run that it started. Send the answers in a request of your own, on /runs, or ingest the next response.",
  );

/** The request that the relay builds from the answers to a round. */
export function fromGathered(gathered: Gathered, log: RunLog, upstreamRun: UpstreamRun | undefined): Outgoing {
  const { origin, dialect } = log.notes;
  const call = upstreamRun?.protocol.submit?.(upstreamRun, answersForUpstream(gathered), log.request);
  if (!upstreamRun || !call || !origin) throw notContinuable();
  const { upstream, protocol } = upstreamRun;
  const command = { type: "answer", keeps: "for-good" } as const;
  return { command, upstream, origin, call: protocol.streamed(call), protocol, dialect };
}
