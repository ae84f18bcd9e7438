import { isObject, type Json, list, str } from "../../../base/json.ts";
import type { ToolCall } from "../../../events/types.ts";
import { ReplyBudget } from "../../normalize/reply.ts";
import type { CallSlot } from "../../normalize/response-state.ts";
import type { RunBuilder } from "../../normalize/run-builder.ts";
import { defined, nonEmpty } from "../../normalize/shapes.ts";

interface AssistantMessage {
  content: string;
  reasoning_content?: string;
  reasoning_details?: Json[];
  thinking_blocks?: Json[];
  extra_content?: unknown;
}

/** Gathers the assistant's message of a chat completion, with all that providers demand back on a tool turn. */
export class ChatReply {
  readonly #budget = new ReplyBudget();
  readonly #messages = new Map<number, AssistantMessage>();
  readonly #signatures = new Map<CallSlot, unknown>();

  add(choiceIndex: number, delta: Json, text = ""): void {
    const reasoning = str(delta.reasoning_content);
    const { reasoning_details: details, thinking_blocks: blocks, extra_content: extra } = delta;
    const extraChars = details || blocks || extra ? JSON.stringify([details, blocks, extra]).length : 0;
    if (!this.#budget.allows(text.length + (reasoning?.length ?? 0) + extraChars)) return;
    let message = this.#messages.get(choiceIndex);
    if (!message) {
      message = { content: "" };
      this.#messages.set(choiceIndex, message);
    }
    message.content += text;
    if (reasoning !== undefined) message.reasoning_content = (message.reasoning_content ?? "") + reasoning;
    if (isObject(extra)) message.extra_content = extra;
    for (const block of list(blocks)) {
      message.thinking_blocks ??= [];
      addThinking(message.thinking_blocks, block);
    }
    if (!details) return;
    message.reasoning_details ??= [];
    for (const detail of list(details)) addDetail(message.reasoning_details, detail);
  }

  sign(slot: CallSlot, extra: unknown): void {
    if (this.#budget.allows(JSON.stringify(extra).length)) this.#signatures.set(slot, extra);
  }

  /** Of several choices, the first that asks for a call speaks for the model. */
  build(calls: ToolCall[], { response, out }: RunBuilder): Json | undefined {
    const slots = response.calls.filter((slot) => slot.waits);
    const message = this.#messages.get(Number.parseInt(slots[0]?.key ?? "", 10));
    const toolCalls = calls.map(({ id, type, name, arguments: input }, at) => {
      const fields = type === "custom" ? { custom: { name, input } } : { function: { name, arguments: input || "{}" } };
      return defined({ id, type, ...fields, extra_content: slots[at] && this.#signatures.get(slots[at]) });
    });
    // The provider refuses thinking that it has not signed.
    const signed = nonEmpty(message?.thinking_blocks?.filter((block) => block.signature || block.data) ?? []);
    const content = message?.content || null;
    const reply = defined({ role: "assistant", ...message, content, thinking_blocks: signed, tool_calls: toolCalls });
    return this.#budget.ifWhole(reply, out);
  }
}

/** Adjacent fragments of one text or summary join. A text's signature comes with its last fragment. */
function addDetail(details: Json[], detail: Json): void {
  const last = details.at(-1);
  const field = detail.type === "reasoning.summary" ? "summary" : "text";
  const isFragment = detail.type === `reasoning.${field}`;
  if (
    !last ||
    !isFragment ||
    last.type !== detail.type ||
    last.index !== detail.index ||
    (last.signature && detail.text)
  ) {
    details.push({ ...detail });
    return;
  }
  last[field] = (str(last[field]) ?? "") + (str(detail[field]) ?? "");
  for (const key of ["signature", "format", "id"]) if (detail[key] && !last[key]) last[key] = detail[key];
}

/** A block's text comes in fragments. Its signature comes last, alone or with all the text again. */
function addThinking(blocks: Json[], fragment: Json): void {
  const open = blocks.at(-1);
  if (open?.type !== "thinking" || open.signature || fragment.type !== "thinking") {
    blocks.push({ ...fragment });
    return;
  }
  const earlier = str(open.thinking) ?? "";
  const text = str(fragment.thinking) ?? "";
  const repeats = fragment.signature && text.startsWith(earlier);
  Object.assign(open, fragment, { thinking: repeats ? text : earlier + text });
}
