import { isOfRun, isOpenStatus, isTerminal, phaseOf } from "./kinds.ts";
import { extendCall, restateCall } from "./tool-calls.ts";
import {
  type Citation,
  type FileRef,
  isMessageEvent,
  isRunEvent,
  isStepEvent,
  type Notice,
  type RelayEvent,
  type RunData,
  type Subagent,
  type ToolCall,
  type UserMessage,
} from "./types.ts";

interface PartSource {
  /** The sub-agent that it comes from. Absent for the run's own agent. */
  subagent?: Subagent;
}

export interface TextPart extends PartSource {
  type: "text";
  /** The message's id. */
  id: string;
  status: string;
  role: string;
  text: string;
  citations: Citation[];
  files: FileRef[];
}

export interface ReasoningPart extends PartSource {
  type: "reasoning";
  id: string;
  text: string;
}

export interface ToolPart extends PartSource {
  type: "tool";
  id: string;
  status: string;
  call: ToolCall;
}

export type Part = TextPart | ReasoningPart | ToolPart;

export interface TranscriptRun extends RunData {
  id: string;
  /** The upstream's thread or conversation, if it keeps one. */
  threadId?: string;
  /** The user's messages that led to it. Absent if there are none. */
  input?: UserMessage[];
  parts: Part[];
}

export type Transcript = readonly TranscriptRun[];

/** What an event does to one part, which is `blank` until its first event. */
export interface PartChange {
  blank: Part;
  apply(part: Part): Part;
}

/** Holds the user's messages that have no run yet. It stands last, and the next run takes its place. */
export const PENDING: TranscriptRun = { id: "", status: "pending", parts: [] };

export const isOfTranscript = (kind: string): boolean => isOfRun(kind) || kind === "user.message";

/** A recording that is played twice brings the same run id twice. */
export const startsAgain = (kind: string, status: string): boolean =>
  kind === "run.created" && isTerminal(`run.${status}`);

/**
 * Folds one event into a transcript. What the event leaves alone keeps its identity, so it suits `useReducer`.
 *
 * @example
 * const transcript = events.reduce(reduceTranscript, []);
 */
export function reduceTranscript(transcript: Transcript, event: RelayEvent | Notice): Transcript {
  if (!("seq" in event) || !isOfTranscript(event.kind)) return transcript;
  const id = event.runId ?? "";
  const pending = transcript.at(-1)?.status === "pending" && !transcript.at(-1)?.id ? transcript.at(-1) : undefined;
  const earlier = pending ? transcript.slice(0, -1) : transcript;
  if (event.kind === "user.message" && !id) return [...earlier, reduceRun(pending ?? PENDING, event)];
  const at = earlier.findLastIndex((run) => run.id === id);
  const run = earlier[at];
  if (run && !startsAgain(event.kind, run.status)) return transcript.with(at, reduceRun(run, event));
  return [...earlier, reduceRun({ ...(pending ?? PENDING), id, status: "in_progress" }, event)];
}

export function reduceRun(run: TranscriptRun, event: RelayEvent): TranscriptRun {
  if (event.kind === "user.message") return { ...run, input: [...(run.input ?? []), event.data] };
  if (!isRunEvent(event)) return { ...run, parts: changesOf(event).reduce(update, run.parts) };
  // What a run waited for, and why, holds only until its next event.
  const { action: _answered, reason, ...rest } = run;
  return {
    ...rest,
    ...(reason && run.status !== "requires_action" && { reason }),
    ...event.data,
    ...(event.threadId && { threadId: event.threadId }),
    parts: isTerminal(event.kind) ? run.parts.map(abandon) : run.parts,
  };
}

function abandon(part: Part): Part {
  return part.type !== "reasoning" && isOpenStatus(part.status) ? { ...part, status: "incomplete" } : part;
}

function update(parts: Part[], { blank, apply }: PartChange): Part[] {
  const at = parts.findLastIndex((part) => part.id === blank.id && part.type === blank.type);
  return at < 0 ? [...parts, apply(blank)] : parts.with(at, apply(parts[at] ?? blank));
}

const change = <T extends Part>(blank: T, apply: (part: T) => T): PartChange => ({ blank, apply });

const joined = <T>(list: T[], more: T[] = []): T[] => (more.length ? [...list, ...more] : list);

export function changesOf(event: RelayEvent): PartChange[] {
  const { stepId = "", messageId = "", subagent } = event;
  const source: PartSource = subagent ? { subagent } : {};
  const status = isOpenStatus(phaseOf(event.kind)) ? "in_progress" : phaseOf(event.kind);
  const blank: TextPart = {
    type: "text",
    id: messageId,
    status: "in_progress",
    role: "assistant",
    text: "",
    citations: [],
    files: [],
    ...source,
  };

  if (event.kind === "message.delta") {
    const { text = "", citations, files } = event.data;
    const extend = (part: TextPart): TextPart => ({
      ...part,
      text: part.text + text,
      citations: joined(part.citations, citations),
      files: joined(part.files, files),
    });
    return [change(blank, extend)];
  }
  if (isMessageEvent(event)) {
    const { role, text, citations, files, truncated } = event.data;
    const content = status === "in_progress" || truncated ? {} : { text, citations, files };
    return [change(blank, (part) => ({ ...part, ...content, role, status }))];
  }
  if (event.kind === "reasoning.delta") {
    const reasoning: ReasoningPart = { type: "reasoning", id: `${stepId}/${event.data.index}`, text: "", ...source };
    return [change(reasoning, (part) => ({ ...part, text: part.text + event.data.text }))];
  }
  if (event.kind !== "step.delta" && !isStepEvent(event)) return [];
  return (event.data.toolCalls ?? []).map((call) => {
    const { index, type } = call;
    const tool: ToolPart = {
      type: "tool",
      id: `${stepId}/${index}`,
      status: "in_progress",
      call: { index, type },
      ...source,
    };
    return change(tool, (part) => {
      if (event.kind !== "step.delta") return { ...part, status, call: restateCall(part.call, call) };
      // Azure can send a delta after its step completed; the completed step already had all the arguments.
      const { arguments: _repeated, ...late } = call;
      return { ...part, call: extendCall(part.call, isOpenStatus(part.status) ? call : late) };
    });
  });
}
