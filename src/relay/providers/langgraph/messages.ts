// Each message once. The same message can come as chunks, as growing partials, in an update and in every later state,
// among those of the thread's earlier turns. All of them carry its id, under which the relay notes what it has sent.

import { id, int, type Json, list, str } from "../../../base/json.ts";
import type { Usage } from "../../../events/types.ts";
import { digest } from "../../normalize/digest.ts";
import { warnOfUnplaced } from "../../normalize/plain.ts";
import { perResponse, type RunBuilder } from "../../normalize/run-builder.ts";
import { defined, readUsage, sumUsage } from "../../normalize/shapes.ts";
import { RestatedMessage } from "../restated.ts";
import { callsOfMessage, readEditedCalls, readFragments, readResult, readWholeCalls, restateCalls } from "./calls.ts";
import { type GraphMessage, ownOf } from "./state.ts";
import { callOfSubagent, choiceIn, subagentIdIn } from "./subagents.ts";
import { contentOf, isMadeUpKey, keyOf, type MessageContent, messagesOf, speakerOf } from "./wire.ts";

const MOST_MESSAGES = 256;
const MOST_LAST_IDS = 16;

/** Some models count tokens in every chunk, so a message's count is stored only when it closes. */
const usagesOf = perResponse(() => new WeakMap<GraphMessage, Usage | undefined>());

/** A chunk has `tool_call_chunks`. A whole message, which comes in the same mode, has only `tool_calls`. */
export const isChunk = (message: Json): boolean =>
  speakerOf(message) === "assistant" && (message.tool_call_chunks !== undefined || message.tool_calls === undefined);

export function readChunk(chunk: Json, metadata: Json, namespace: string, builder: RunBuilder): void {
  const key = id(chunk.id) ?? `#${id(metadata.langgraph_checkpoint_ns)}`;
  const message = find(key, builder) ?? announce(key, metadata, namespace, builder);
  message.streamsAs ??= "chunks";
  if (message.isWhole || message.streamsAs !== "chunks") return;
  const content = contentOf(chunk);
  const writer = new RestatedMessage(builder, message);
  writer.think(content.reasoning);
  writer.say(content.text);
  attach(content, false, writer, builder);
  readFragments(list(chunk.tool_call_chunks), message, builder);
  if (!chunk.usage_metadata) return;
  const usages = usagesOf(builder);
  usages.set(message, sumUsage(usages.get(message), readUsage(chunk.usage_metadata)));
}

/** All that a message has so far. */
export function readPartial(partial: Json, builder: RunBuilder): void {
  if (speakerOf(partial) !== "assistant") return;
  const message = announce(keyOf(partial), {}, "", builder);
  message.streamsAs ??= "partials";
  if (message.isWhole || message.streamsAs !== "partials") return;
  restate(partial, message, builder);
  restateCalls(list(partial.tool_call_chunks ?? partial.tool_calls), message, builder);
}

/** Notes a message that is about to stream. No chunk marks a message's end, but the next step of its graph does. */
export function announce(key: string, metadata: Json, namespace: string, builder: RunBuilder): GraphMessage {
  const known = find(key, builder);
  if (known) return known;
  const node = str(metadata.langgraph_checkpoint_ns) ?? namespace;
  const graph = digest(node.slice(0, Math.max(0, node.lastIndexOf("|"))));
  const step = int(metadata.langgraph_step) ?? 0;
  closeMessages(builder, ({ origin }) => origin?.graph === graph && origin.step < step);
  // A model that a tool calls is a sub-agent too, though it has no graph and so no namespace of its own.
  const choice = choiceIn(metadata.ls_model_type ? node : namespace, metadata.lc_agent_name, builder);
  builder.response.threadId ??= id(metadata.thread_id);
  if (!choice) builder.response.model ??= id(metadata.ls_model_name);
  return remember(defined({ key, choice, origin: { graph, node: digest(node), step } }), builder);
}

/** Reads whole messages, and leaves out those that are older than the run. */
export function readWholeMessages(messages: Json[], namespace: string, builder: RunBuilder): void {
  const lastOld = lastOldIn(messages, namespace, builder);
  for (const [position, whole] of messages.entries()) {
    if (position > lastOld || find(keyOf(whole), builder)) readWhole(whole, namespace, builder);
  }
}

/** A graph's whole state, which also tells that its step is over. */
export function readState(state: unknown, namespace: string, builder: RunBuilder): void {
  const messages = messagesOf(state);
  const subagentId = subagentIdIn(namespace);
  const brief = subagentId && messages.findLast((message) => speakerOf(message) === "user");
  if (brief) callOfSubagent(subagentId, contentOf(brief).text, builder);
  readWholeMessages(messages, namespace, builder);
  const graph = digest(namespace);
  closeMessages(builder, ({ origin }) => origin?.graph === graph);
  if (!namespace) noteAsOld(messages, builder);
}

export function noteAsOld(messages: Json[], { response }: RunBuilder): void {
  ownOf(response).lastIds = messages.slice(-MOST_LAST_IDS).flatMap((message) => id(message.id) ?? []);
}

/** A message that its node has dropped for another was a failed try or a private call, and closes as incomplete. */
export function closeMessages(builder: RunBuilder, match: (message: GraphMessage) => boolean): void {
  const closing = (ownOf(builder.response).messages ?? []).filter(match);
  const keptNodes = new Set(closing.map(({ isWhole, origin }) => isWhole && origin?.node));
  for (const message of closing) {
    const isDiscarded = !message.isWhole && keptNodes.has(message.origin?.node ?? -1);
    close(message, builder, isDiscarded);
  }
  for (const message of closing) message.origin = undefined;
}

const find = (key: string, { response }: RunBuilder): GraphMessage | undefined =>
  ownOf(response).messages?.findLast((message) => message.key === key);

function remember(message: GraphMessage, builder: RunBuilder): GraphMessage {
  const own = ownOf(builder.response);
  own.messages ??= [];
  const oldest = own.messages.length >= MOST_MESSAGES && own.messages.shift();
  if (oldest) close(oldest, builder);
  own.messages.push(message);
  return message;
}

/** Where the thread's state is not known, the user's last message tells where the run's own begin. */
function lastOldIn(messages: Json[], namespace: string, builder: RunBuilder): number {
  const { lastIds = [] } = ownOf(builder.response);
  const goesByUser = lastIds.length === 0 || subagentIdIn(namespace) !== undefined;
  return messages.findLastIndex((message) => {
    if (goesByUser && speakerOf(message) === "user") return true;
    return lastIds.includes(keyOf(message)) || find(keyOf(message), builder)?.isWhole;
  });
}

function readWhole(whole: Json, namespace: string, builder: RunBuilder): void {
  const speaker = speakerOf(whole);
  if (speaker !== "assistant" && speaker !== "tool") return;
  const key = keyOf(whole);
  const known = find(key, builder);
  const choice = known ? known.choice : choiceIn(namespace, speaker === "tool" ? undefined : whole.name, builder);
  if (speaker === "tool") {
    if (known) return;
    closeMessages(builder, (other) => other.choice === choice && isCaller(other, whole, builder));
    remember({ key, choice, isWhole: true, isResult: true }, builder);
    readResult(whole, choice, builder);
    return;
  }
  const message = known ?? renamed(whole, choice, builder) ?? remember(defined({ key, choice }), builder);
  restate(whole, message, builder);
  close(message, builder);
  if (message.isWhole) readEditedCalls(whole, builder);
  else readWholeCalls(whole, message, builder);
  message.isWhole = true;
}

const isCaller = (message: GraphMessage, result: Json, builder: RunBuilder): boolean =>
  message.origin !== undefined && callsOfMessage(message, builder).some((slot) => slot.id === result.tool_call_id);

/** A node may copy what its model has streamed into a new message. That is the same message under another id. */
function renamed(whole: Json, choice: number | undefined, builder: RunBuilder): GraphMessage | undefined {
  const { text } = contentOf(whole);
  const isOriginal = (message: GraphMessage): boolean =>
    message.choice === choice &&
    (!message.isWhole || isMadeUpKey(message.key)) &&
    new RestatedMessage(builder, message).hasSaid(text);
  const original = text ? ownOf(builder.response).messages?.findLast(isOriginal) : undefined;
  if (!original) return undefined;
  close(original, builder);
  return Object.assign(original, { key: keyOf(whole) });
}

function restate(whole: Json, message: GraphMessage, builder: RunBuilder): void {
  const content = contentOf(whole);
  const writer = new RestatedMessage(builder, message);
  writer.restate(content.text, content.reasoning);
  attach(content, true, writer, builder);
  if (whole.usage_metadata) usagesOf(builder).set(message, readUsage(whole.usage_metadata));
}

function attach(content: MessageContent, isWhole: boolean, writer: RestatedMessage, { out }: RunBuilder): void {
  if (content.unplaced) warnOfUnplaced("content block", content.unplaced, out);
  for (const attachment of writer.unsent(content.attachments, isWhole)) writer.attach(attachment);
}

function close(message: GraphMessage, builder: RunBuilder, isDiscarded = false): void {
  const { response } = builder;
  new RestatedMessage(builder, message).close(isDiscarded ? { status: "incomplete", reason: "discarded" } : undefined);
  if (isDiscarded) for (const slot of callsOfMessage(message, builder)) builder.calls.resolve(slot);
  const usage = message.isCounted ? undefined : usagesOf(builder).get(message);
  if (!usage) return;
  response.usage = sumUsage(response.usage, usage);
  message.isCounted = true;
}
