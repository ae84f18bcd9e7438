// A conversation as the messages of a model's request. A run is first cut into steps, each of which is what the model
// said and the calls that it then made. Every format is written from those steps.

import { lookup, obj, parseJson } from "../../base/json.ts";
import { nextCallKey } from "../../events/tool-calls.ts";
import type { TranscriptRun } from "../../events/transcript.ts";
import type { FileRef, ToolCall, UserFile, UserMessage } from "../../events/types.ts";

export type HistoryEntry = { message: UserMessage } | { run: TranscriptRun };

export interface CompletionsMessage {
  role: "user" | "assistant" | "tool";
  content: string | object[] | null;
  tool_calls?: { id: string; type: "function"; function: { name: string; arguments: string } }[];
  tool_call_id?: string;
}

type HistoryUiPart =
  | { type: "step-start" }
  | { type: "text"; text: string }
  | { type: "file"; url: string; mediaType: string; filename?: string }
  | ({ type: `tool-${string}`; toolCallId: string; input: unknown } & (
      | { state: "output-available"; output: unknown }
      | { state: "output-error"; errorText: string }
    ));

/** The AI SDK takes it as a `UIMessage`. */
export interface HistoryUiMessage {
  id: string;
  role: "user" | "assistant";
  parts: HistoryUiPart[];
}

export interface MessagesByFormat {
  "chat-completions": CompletionsMessage;
  "ai-sdk": HistoryUiMessage;
}

/** A call as providers demand it: with an id of its own, JSON arguments and a result. */
interface SettledCall {
  id: string;
  name: string;
  arguments: string;
  output: string;
  isError: boolean;
}

interface ModelStep {
  texts: string[];
  files: FileRef[];
  calls: SettledCall[];
}

interface MessageWriter<Message> {
  user(message: UserMessage): Message;
  assistant(steps: ModelStep[], runId: string): Message[];
}

const DENIED = JSON.stringify({ error: "The user denied this call." });
const NO_RESULT = JSON.stringify({ error: "This call has no result. It may or may not have taken effect." });

/** The text alone. Providers refuse an empty message, which is what a run leaves that failed or was stopped at once. */
export function textMessages(entries: HistoryEntry[]): { role: "user" | "assistant"; content: string }[] {
  const messages = written<{ role: "user" | "assistant"; content: string }>(entries, {
    user: ({ text }) => ({ role: "user", content: text }),
    assistant: (steps) => [{ role: "assistant", content: steps.flatMap(({ texts }) => texts).join("\n\n") }],
  });
  return messages.filter(({ content }, index) => content || index === messages.length - 1);
}

export function messagesAs<Format extends keyof MessagesByFormat>(
  format: Format,
  entries: HistoryEntry[],
): MessagesByFormat[Format][] {
  if (lookup<unknown>(WRITERS, format)) return written(entries, WRITERS[format]);
  throw new TypeError(`messagesAs takes "chat-completions" or "ai-sdk", and got ${JSON.stringify(format)}.`);
}

function written<Message>(entries: HistoryEntry[], writer: MessageWriter<Message>): Message[] {
  const idUses = new Map<string, number>();
  return entries.flatMap((entry) => {
    if ("message" in entry) return [writer.user(entry.message)];
    const steps = stepsOf(entry.run, idUses);
    return steps.length > 0 ? writer.assistant(steps, entry.run.id) : [];
  });
}

/** Reasoning is left out, as providers take it back only with signatures that no log holds. So is a sub-agent's work. */
function stepsOf({ parts }: TranscriptRun, idUses: Map<string, number>): ModelStep[] {
  const steps: ModelStep[] = [];
  let callsStepId: string | undefined;
  const stepFor = (stepId?: string): ModelStep => {
    const last = steps.at(-1);
    const goesOn = last && (last.calls.length === 0 || stepId === callsStepId);
    callsStepId = stepId;
    if (goesOn) return last;
    const step = { texts: [], files: [], calls: [] };
    steps.push(step);
    return step;
  };
  for (const part of parts.filter(({ subagent }) => !subagent)) {
    if (part.type === "text") {
      if (part.text) stepFor().texts.push(part.text);
      if (part.files.length > 0) stepFor().files.push(...part.files);
    } else if (part.type === "tool" && isWorthTelling(part.call)) {
      stepFor(part.id.slice(0, part.id.lastIndexOf("/"))).calls.push(settled(part.call, idUses));
    }
  }
  return steps;
}

/** A provider's own tool, such as its web search, often reports no output, and then tells the model nothing. */
const isWorthTelling = ({ type, output, approved }: ToolCall): boolean =>
  type === "function" || output !== undefined || approved === false;

function settled(call: ToolCall, idUses: Map<string, number>): SettledCall {
  const text = call.arguments || "{}";
  return {
    // Some providers refuse an id that comes twice, or that holds a `~`.
    id: nextCallKey(idUses, call.id ?? "call").replaceAll("~", "_"),
    name: call.name ?? call.type,
    arguments: parseJson(text).fault ? JSON.stringify({ input: text }) : text,
    output: call.output ?? (call.approved === false ? DENIED : NO_RESULT),
    isError: call.output === undefined || obj(call.details).isError === true,
  };
}

const mediaTypeOf = ({ mediaType, url = "" }: UserFile): string =>
  mediaType ?? /^data:([^;,]+)/i.exec(url)?.[1] ?? "application/octet-stream";

const AUDIO_FORMATS: Record<string, string> = { "audio/wav": "wav", "audio/mpeg": "mp3", "audio/mp3": "mp3" };

function completionsFile(file: UserFile): object {
  const { url = "", fileId, filename = "file" } = file;
  const mediaType = mediaTypeOf(file);
  if (!url) return { type: "file", file: { file_id: fileId } };
  if (mediaType.startsWith("image/")) return { type: "image_url", image_url: { url } };
  // This format loads only images by their address.
  if (!/^data:/i.test(url)) return { type: "text", text: `The user attached "${filename}": ${url}` };
  const format = lookup(AUDIO_FORMATS, mediaType);
  if (format) return { type: "input_audio", input_audio: { data: url.slice(url.indexOf(",") + 1), format } };
  return { type: "file", file: { filename, file_data: url } };
}

function completionsStep({ texts, calls }: ModelStep): CompletionsMessage[] {
  const content = texts.join("\n\n");
  if (calls.length === 0) return content ? [{ role: "assistant", content }] : [];
  const tool_calls = calls.map(({ id, name, arguments: input }) => ({
    id,
    type: "function" as const,
    function: { name, arguments: input },
  }));
  const results = calls.map(({ id, output }) => ({ role: "tool" as const, tool_call_id: id, content: output }));
  return [{ role: "assistant", content: content || null, tool_calls }, ...results];
}

const textPart = (text: string): HistoryUiPart => ({ type: "text", text });

const uiFile = (file: UserFile): HistoryUiPart[] =>
  file.url ? [{ type: "file", url: file.url, mediaType: mediaTypeOf(file), filename: file.filename }] : [];

function uiCall({ id, name, arguments: input, output, isError }: SettledCall): HistoryUiPart {
  const call = { type: `tool-${name}` as const, toolCallId: id, input: JSON.parse(input) };
  if (isError) return { ...call, state: "output-error", errorText: output };
  const { value, fault } = parseJson(output);
  return { ...call, state: "output-available", output: fault ? output : value };
}

const uiStep = ({ texts, files, calls }: ModelStep): HistoryUiPart[] => [
  { type: "step-start" },
  ...texts.map(textPart),
  ...files.flatMap(uiFile),
  ...calls.map(uiCall),
];

const WRITERS: { [Format in keyof MessagesByFormat]: MessageWriter<MessagesByFormat[Format]> } = {
  "chat-completions": {
    user: ({ text, files = [] }) => ({
      role: "user",
      content: files.length > 0 ? [...(text ? [textPart(text)] : []), ...files.map(completionsFile)] : text,
    }),
    assistant: (steps) => steps.flatMap(completionsStep),
  },
  "ai-sdk": {
    user: ({ id, text, files = [] }) => ({
      id,
      role: "user",
      parts: [...files.flatMap(uiFile), ...(text ? [textPart(text)] : [])],
    }),
    assistant: (steps, id) => [{ id, role: "assistant", parts: steps.flatMap(uiStep) }],
  },
};
