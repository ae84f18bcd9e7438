// How much of a run has been relayed, and so what a whole message or tool call still has to add.

import type { Action, Citation, FileRef, MessageData, MessageDelta, Subagent, ToolCall } from "../../events/types.ts";
import { defined, nonEmpty } from "./shapes.ts";

export interface RunProgress {
  id: string;
  threadId?: string;
  status: string;
  action?: Action;
  expiresAt?: number;
  /** The response that asked for tool outputs has ended. */
  parked?: boolean;
  steps: Map<string, StepProgress>;
  messages: Map<string, MessageProgress>;
}

/** A step or message repeats its content when it closes, so the content is kept until then, within a budget. */
export interface ContentBuffer {
  open: boolean;
  kept: number;
  truncated?: true;
  subagent?: Subagent;
}

export interface StepProgress extends ContentBuffer {
  type: string;
  messageId?: string;
  calls: Map<number, CallProgress>;
  /** How many characters of reasoning it has had. */
  reasoned?: number;
}

export interface CallProgress {
  call: ToolCall;
  /** Of the arguments sent as fragments. */
  length: number;
}

export interface MessageProgress extends ContentBuffer {
  stepId?: string;
  /** Whether an event of its own was seen; before that only its step has named it. */
  announced: boolean;
  text: string;
  citations: Citation[];
  files: FileRef[];
  /** How much the deltas have held, also where it is not kept. */
  sent: { length: number; citations: number; files: number };
}

export function messageSoFar(message: MessageProgress | undefined): MessageData {
  const { text = "", citations = [], files = [], truncated } = message ?? {};
  return defined({ role: "assistant", text, citations: [...citations], files: [...files], truncated });
}

export const callsSoFar = (step: StepProgress | undefined): ToolCall[] =>
  [...(step?.calls.values() ?? [])].map(({ call }) => call);

/** Counts across the parts, since a repetition may number them differently from the deltas. */
export function missingDeltas(message: MessageProgress | undefined, content: MessageDelta[]): MessageDelta[] {
  const skip = { length: 0, citations: 0, files: 0, ...message?.sent };
  return content
    .map(({ index, text = "", citations = [], files = [] }) => {
      const missing = defined({
        index,
        text: text.slice(skip.length) || undefined,
        citations: nonEmpty(citations.slice(skip.citations)),
        files: nonEmpty(files.slice(skip.files)),
      });
      skip.length = Math.max(0, skip.length - text.length);
      skip.citations = Math.max(0, skip.citations - citations.length);
      skip.files = Math.max(0, skip.files - files.length);
      return missing;
    })
    .filter((delta) => delta.text || delta.citations || delta.files);
}

export function missingFragment(step: StepProgress | undefined, whole: ToolCall): ToolCall | undefined {
  const sent = step?.calls.get(whole.index);
  if (!sent) return whole;
  const isNew = (field: "id" | "name" | "output" | "details" | "approved"): boolean =>
    JSON.stringify(whole[field]) !== JSON.stringify(sent.call[field]);
  const news = defined({
    id: isNew("id") ? whole.id : undefined,
    name: isNew("name") ? whole.name : undefined,
    arguments: whole.arguments?.slice(sent.length) || undefined,
    output: isNew("output") ? whole.output : undefined,
    details: isNew("details") ? whole.details : undefined,
    approved: isNew("approved") ? whole.approved : undefined,
  });
  return Object.keys(news).length ? { index: whole.index, type: whole.type, ...news } : undefined;
}
