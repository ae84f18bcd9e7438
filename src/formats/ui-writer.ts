import { parseJson } from "../base/json.ts";
import { allows, type Filter } from "../events/filter.ts";
import { isOpenStatus, isTerminal, phaseOf, type RunKind } from "../events/kinds.ts";
import {
  type Citation,
  isMessageEvent,
  isRunEvent,
  isStepEvent,
  type RelayEvent,
  type RunData,
  type ToolCall,
} from "../events/types.ts";

export type Chunk = { type: string } & Record<string, unknown>;

interface Tool {
  toolCallId: string;
  toolName: string;
  hasInput: boolean;
}

export interface UiState {
  runId?: string;
  /** The text and reasoning parts that have started, by id. */
  parts: Map<string, { type: "text" | "reasoning"; open: boolean }>;
  /** By step and index. */
  tools: Map<string, Tool>;
  sources: Set<string>;
}

const FINISH_REASONS: Partial<Record<RunKind, string>> = {
  "run.completed": "stop",
  "run.requires_action": "tool-calls",
};

/**
 * Writes one run's events as UI message chunks. It reads every event, and the filter only decides whose content
 * is shown, so a part that starts also ends, whatever a token's ceiling hides.
 */
export class UiWriter {
  readonly chunks: Chunk[] = [];
  readonly state: UiState;
  ended = false;
  readonly #filter: Filter;

  constructor(filter: Filter, state: UiState = { parts: new Map(), tools: new Map(), sources: new Set() }) {
    this.#filter = filter;
    this.state = state;
  }

  write(event: RelayEvent): void {
    if (!this.state.runId && event.runId) {
      this.state.runId = event.runId;
      this.chunks.push({ type: "start", messageId: event.runId });
    }
    if (this.ended || !event.runId || event.runId !== this.state.runId) return;
    const { stepId = "", messageId = "" } = event;
    const shown = allows(this.#filter, event.kind);
    const closes = !isOpenStatus(phaseOf(event.kind));

    if (isRunEvent(event)) this.#run(event.kind, event.data, shown);
    else if (isMessageEvent(event)) {
      if (shown && closes && !this.state.parts.has(messageId)) this.#append("text", messageId, event.data.text);
      if (shown) this.#cite(event.data.citations);
      if (closes) this.#endPart(messageId);
    } else if (isStepEvent(event)) {
      if (closes) this.#endPart(stepId);
      for (const call of closes ? (event.data.toolCalls ?? []) : []) this.#closeTool(stepId, call, event.kind, shown);
    } else if (shown) this.#content(event);
  }

  #content(event: RelayEvent): void {
    const { stepId = "", messageId = "" } = event;
    if (event.kind === "message.delta") {
      this.#append("text", messageId, event.data.text);
      this.#cite(event.data.citations ?? []);
    } else if (event.kind === "reasoning.delta") this.#append("reasoning", stepId, event.data.text);
    else if (event.kind === "step.delta") for (const call of event.data.toolCalls) this.#extendTool(stepId, call);
    else if (event.kind === "stream.error" || event.kind.startsWith("unknown.")) {
      this.chunks.push({ type: "data-relay-event", data: { kind: event.kind, data: event.data }, transient: true });
    }
  }

  #run(kind: RunKind, { action, reason, error }: RunData, shown: boolean): void {
    for (const call of action?.toolCalls ?? []) {
      const started = [...this.state.tools.values()].find((tool) => tool.toolCallId === call.id);
      if (started || shown) this.#input(started ?? this.#tool("action", call), call);
    }
    // A waiting run keeps its stream, unless its upstream can only go on in a new run.
    if (!isTerminal(kind) && reason !== "needs_new_run") return;
    for (const id of this.state.parts.keys()) this.#endPart(id);
    if (kind === "run.failed" || kind === "run.expired") {
      this.chunks.push({ type: "error", errorText: (shown && error?.message) || `The run ${phaseOf(kind)}.` });
    } else if (kind === "run.cancelled") this.chunks.push({ type: "abort" });
    else {
      const finishReason = FINISH_REASONS[kind] ?? (reason === "content_filter" ? "content-filter" : "length");
      this.chunks.push({ type: "finish", finishReason });
    }
    this.ended = true;
  }

  #append(type: "text" | "reasoning", id: string, delta: string | undefined): void {
    if (!delta) return;
    if (!this.state.parts.get(id)?.open) this.chunks.push({ type: `${type}-start`, id });
    this.state.parts.set(id, { type, open: true });
    this.chunks.push({ type: `${type}-delta`, id, delta });
  }

  #endPart(id: string): void {
    const part = this.state.parts.get(id);
    if (!part?.open) return;
    part.open = false;
    this.chunks.push({ type: `${part.type}-end`, id });
  }

  #cite(citations: Citation[]): void {
    for (const { url, fileId, title } of citations) {
      const sourceId = url ?? fileId ?? title;
      if (!sourceId || this.state.sources.has(sourceId)) continue;
      this.state.sources.add(sourceId);
      // Apps put a source's URL straight into a link.
      if (url && /^https?:\/\//i.test(url)) this.chunks.push({ type: "source-url", sourceId, url, title });
      else this.chunks.push({ type: "source-document", sourceId, mediaType: "text/plain", title: title ?? sourceId });
    }
  }

  #known(stepId: string, call: ToolCall): Tool | undefined {
    const { tools } = this.state;
    return tools.get(`${stepId}/${call.index}`) ?? [...tools.values()].find((tool) => tool.toolCallId === call.id);
  }

  #tool(stepId: string, call: ToolCall): Tool {
    const key = stepId === "action" ? `action/${call.id}` : `${stepId}/${call.index}`;
    let tool = this.#known(stepId, call);
    if (!tool) {
      tool = { toolCallId: call.id ?? key, toolName: call.name ?? call.type, hasInput: false };
      this.#toolChunk("tool-input-start", tool, { toolName: tool.toolName });
    }
    this.state.tools.set(key, tool);
    return tool;
  }

  #extendTool(stepId: string, fragment: ToolCall): void {
    const tool = this.#tool(stepId, fragment);
    if (tool.hasInput && fragment.output !== undefined) this.#output(tool, fragment);
    if (tool.hasInput || !fragment.arguments) return;
    this.chunks.push({ type: "tool-input-delta", toolCallId: tool.toolCallId, inputTextDelta: fragment.arguments });
  }

  #closeTool(stepId: string, call: ToolCall, kind: string, shown: boolean): void {
    if (!shown && !this.#known(stepId, call)) return;
    const tool = this.#tool(stepId, call);
    this.#input(tool, call);
    if (!shown) return;
    if (kind === "step.completed") this.#output(tool, call);
    else this.#toolChunk("tool-output-error", tool, { errorText: `The step ended as ${phaseOf(kind)}.` });
  }

  #input(tool: Tool, call: ToolCall): void {
    if (tool.hasInput) return;
    tool.hasInput = true;
    this.#toolChunk("tool-input-available", tool, { toolName: tool.toolName, input: asValue(call.arguments) ?? {} });
  }

  #output(tool: Tool, call: ToolCall): void {
    this.#toolChunk("tool-output-available", tool, { output: asValue(call.output) ?? call.details ?? null });
  }

  /** Every tool runs away from the browser, so `useChat` must not try to run it. */
  #toolChunk(type: string, { toolCallId }: Tool, fields: Record<string, unknown>): void {
    this.chunks.push({ type, toolCallId, ...fields, providerExecuted: true });
  }
}

/** JSON as its value, other text as it is. The AI SDK refuses a chunk that has a prototype key, so such JSON stays text. */
function asValue(text: string | undefined): unknown {
  if (!text) return undefined;
  const { value, fault } = parseJson(text);
  return fault || /"(__proto__|prototype)":/.test(JSON.stringify(value)) ? text : value;
}
