// What a streamed call through the proxy is to the stream's run. Pure.
//
// An agent framework makes many model calls for one question: tool rounds, handoffs, sub-agents, a title. A stream has one
// run at a time, and no call may be refused for that. So each either belongs to the conversation that subscribers follow,
// or is passed on unlogged. Nothing in a request says which, so this compares it with the request behind the run.

import { obj, parseJson } from "../../base/json.ts";
import type { ToolCall } from "../../events/types.ts";
import type { RequestOutline } from "../providers/sdk-requests.ts";

/** The stream as a call finds it. `run` is the request behind its run. */
export type ProxyScene =
  | { is: "free" }
  /** A response is under way, or being recovered. Only a caller of the proxy can have hung up. */
  | { is: "busy"; hasHungUp: boolean }
  /** The run was busy when the call came, and has ended since. */
  | { is: "just-ended"; run: RequestOutline }
  /** The run's request was refused, and its SDK is expected to send it again. */
  | { is: "refused"; run: RequestOutline }
  | WaitingScene;

interface WaitingScene {
  is: "waiting";
  run: RequestOutline;
  calls: ToolCall[];
  /** The call's body has an answer for each of `calls`. */
  isAnswered: boolean;
  /** The run was still busy when the call came. */
  wasBusy: boolean;
  waitedMs: number;
}

export type ProxyVerdict =
  /** It continues the waiting run if it answers that run's calls, and otherwise starts a new one. */
  | "run"
  /** It continues the waiting run, although it does not answer its calls. */
  | "hand-over"
  /** It cancels the busy run, and starts a new one. */
  | "interrupt"
  | "pass-on";

/** A run that has waited this long was given up by its app, and must not keep later calls out of the log. */
const ABANDONED_MS = 60 * 60_000;

const HANDOFF_TOOL = /transfer|hand_?(off|over)/i;

export function verdictOn(call: RequestOutline, scene: ProxyScene): ProxyVerdict {
  switch (scene.is) {
    case "free":
      return "run";
    case "busy":
      return scene.hasHungUp ? "interrupt" : "pass-on";
    case "just-ended":
      // A hang-up shows only when something is written, so it can go unnoticed near the end of an answer.
      return isSameAgent(call, scene.run) && sharesQuestion(call, scene.run) ? "run" : "pass-on";
    case "refused":
      return isSameAgent(call, scene.run) || (sharesQuestion(call, scene.run) && call.tools) ? "run" : "pass-on";
    case "waiting":
      return scene.waitedMs > ABANDONED_MS ? "run" : verdictWhileWaiting(call, scene);
  }
}

function verdictWhileWaiting(call: RequestOutline, { run, calls, isAnswered, wasBusy }: WaitingScene): ProxyVerdict {
  const isSame = isSameAgent(call, run);
  const isShared = sharesQuestion(call, run);
  // Some upstreams reuse ids, so a sub-agent's own tool round can look like the answer.
  if (isAnswered) return !isSame && hasOwnHistory(call, run, calls) ? "pass-on" : "run";
  if (isSame) return wasBusy || (!isShared && isBrief(call, calls)) ? "pass-on" : "run";
  if (!isShared || isBrief(call, calls)) return "pass-on";
  return verdictOnOtherAgent(call, run, calls);
}

function hasOwnHistory(call: RequestOutline, run: RequestOutline, calls: ToolCall[]): boolean {
  if (call.answered === 0) return false;
  if (!sharesQuestion(call, run)) return true;
  const showsOtherCalls = call.called.length > 0 && !calls.some(({ name = "" }) => call.called.includes(name));
  return showsOtherCalls && isBrief(call, calls);
}

/** Another agent has the user's message, and does not answer the waiting calls. */
function verdictOnOtherAgent(call: RequestOutline, run: RequestOutline, calls: ToolCall[]): ProxyVerdict {
  // Some frameworks tell it of the handoff in further messages of the user's.
  const added = call.questions.filter((text) => !run.questions.includes(text));
  if (calls.some(({ name }) => name && added.some((text) => text.includes(name)))) return "hand-over";
  // With the same tools and a new message, it is the same agent, whose instructions hold something like the time.
  if (added.length > 0 && call.tools === run.tools) return "run";
  // A call for a title has the user's message too, but no tools.
  return call.tools || calls.some(({ name = "" }) => HANDOFF_TOOL.test(name)) ? "hand-over" : "pass-on";
}

/** Whether a call may be the next step after `run`, so that it is worth a short wait for that run's response to close. */
export const mayFollow = (call: RequestOutline, run: RequestOutline): boolean =>
  isSameAgent(call, run) || sharesQuestion(call, run) || call.questions.length === 0;

/** Whether a call only carries on from a question that `before` has asked, as the next agent of a pipeline does. */
export const carriesOn = (call: RequestOutline, before: RequestOutline): boolean =>
  call.answered > 0 && call.answered === call.questions.length && call.questions.at(-1) === before.questions.at(-1);

export const isSameAgent = (one: RequestOutline, other: RequestOutline): boolean =>
  one.instructions === other.instructions && one.tools === other.tools;

function sharesQuestion(one: RequestOutline, other: RequestOutline): boolean {
  const known = new Set(other.questions);
  return one.questions.some((text) => known.has(text));
}

/** Whether the call's last message is what the model gave to a tool. That can be the user's question, word for word. */
function isBrief({ questions }: RequestOutline, calls: ToolCall[]): boolean {
  const inputs = calls.flatMap(({ arguments: json = "" }) => [json, ...Object.values(obj(parseJson(json).value))]);
  return questions.length > 0 && inputs.includes(questions.at(-1));
}
