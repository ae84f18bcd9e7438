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
  type ToolCall,
} from "./types.ts";

export interface TextPart {
  type: "text";
  /** The message's id. */
  id: string;
  status: string;
  role: string;
  text: string;
  citations: Citation[];
  files: FileRef[];
}

export interface ReasoningPart {
  type: "reasoning";
  id: string;
  text: string;
}

export interface ToolPart {
  type: "tool";
  id: string;
  status: string;
  call: ToolCall;
}

export type Part = TextPart | ReasoningPart | ToolPart;

export interface TranscriptRun extends RunData {
  id: string;
  parts: Part[];
}

export type Transcript = readonly TranscriptRun[];

/**
 * Folds one event into a transcript. What the event leaves alone keeps its identity, so it suits `useReducer`.
 *
 * @example
 * const transcript = events.reduce(reduceTranscript, []);
 */
export function reduceTranscript(transcript: Transcript, event: RelayEvent | Notice): Transcript {
  if (!("seq" in event) || !isOfRun(event.kind)) return transcript;
  const id = event.runId ?? "";
  const at = transcript.findLastIndex((run) => run.id === id);
  const run = transcript[at];
  // A recording that is played twice brings the same run id twice.
  if (!run || (event.kind === "run.created" && isTerminal(`run.${run.status}`))) {
    return [...transcript, reduceRun({ id, status: "in_progress", parts: [] }, event)];
  }
  return transcript.with(at, reduceRun(run, event));
}

function reduceRun(run: TranscriptRun, event: RelayEvent): TranscriptRun {
  if (!isRunEvent(event)) return { ...run, parts: reduceParts(run.parts, event) };
  const { action: _answered, ...rest } = run;
  return { ...rest, ...event.data, parts: isTerminal(event.kind) ? run.parts.map(abandon) : run.parts };
}

function abandon(part: Part): Part {
  return part.type !== "reasoning" && isOpenStatus(part.status) ? { ...part, status: "incomplete" } : part;
}

function reduceParts(parts: Part[], event: RelayEvent): Part[] {
  const { stepId = "", messageId = "" } = event;
  const status = isOpenStatus(phaseOf(event.kind)) ? "in_progress" : phaseOf(event.kind);
  const blank: TextPart = {
    type: "text",
    id: messageId,
    status: "in_progress",
    role: "assistant",
    text: "",
    citations: [],
    files: [],
  };

  if (event.kind === "message.delta") {
    const { text = "", citations = [], files = [] } = event.data;
    return update(parts, blank, (part) => ({
      ...part,
      text: part.text + text,
      citations: [...part.citations, ...citations],
      files: [...part.files, ...files],
    }));
  }
  if (isMessageEvent(event)) {
    const { role, text, citations, files, truncated } = event.data;
    const content = status === "in_progress" || truncated ? {} : { text, citations, files };
    return update(parts, blank, (part) => ({ ...part, ...content, role, status }));
  }
  if (event.kind === "reasoning.delta") {
    const reasoning: ReasoningPart = { type: "reasoning", id: `${stepId}/${event.data.index}`, text: "" };
    return update(parts, reasoning, (part) => ({ ...part, text: part.text + event.data.text }));
  }
  if (event.kind !== "step.delta" && !isStepEvent(event)) return parts;
  return (event.data.toolCalls ?? []).reduce((result, call) => {
    const { index, type } = call;
    const tool: ToolPart = { type: "tool", id: `${stepId}/${index}`, status: "in_progress", call: { index, type } };
    return update(result, tool, (part) => {
      if (event.kind !== "step.delta") return { ...part, status, call: restateCall(part.call, call) };
      // Azure can send a delta after its step completed; the completed step already had all the arguments.
      const { arguments: _repeated, ...late } = call;
      return { ...part, call: extendCall(part.call, isOpenStatus(part.status) ? call : late) };
    });
  }, parts);
}

function update<T extends Part>(parts: Part[], blank: T, change: (part: T) => T): Part[] {
  const at = parts.findLastIndex((part) => part.id === blank.id && part.type === blank.type);
  return at < 0 ? [...parts, change(blank)] : parts.with(at, change(parts[at] as T));
}
