// A message comes whole. Before that, a preview may bring its text in pieces, but a preview can stop early and is
// never repeated. So its pieces count only while they follow its start on one connection, and the whole message
// adds what they left out.

import { id, int, type Json, list, obj, str } from "../../../base/json.ts";
import type { MessageDelta } from "../../../events/types.ts";
import { warnOfUnplaced } from "../../normalize/plain.ts";
import { perResponse, type RunBuilder } from "../../normalize/run-builder.ts";
import { hasRead } from "../session.ts";

/** The ids of the messages whose previews are unbroken. */
const previewsOf = perResponse(() => new Set<unknown>());

export function startPreview(event: Json, builder: RunBuilder): void {
  const { type, id: given } = obj(event.event);
  const messageId = id(given);
  if (type !== "agent.message" || !messageId || hasRead(builder, messageId) || builder.messages.has(messageId)) return;
  builder.messages.announce(messageId, { messageId, held: true });
  previewsOf(builder).add(messageId);
}

export function extendPreview({ event_id: messageId, delta }: Json, builder: RunBuilder): void {
  if (!previewsOf(builder).has(messageId)) return;
  const { index, content } = obj(delta);
  builder.messages.write(0, { index: int(index) ?? 0, text: str(obj(content).text) }, str(messageId));
}

/** The connection has ended, so pieces will be missed. */
export const breakPreviews = (builder: RunBuilder): void => previewsOf(builder).clear();

/** A model request that is interrupted or fails gives no whole message. */
export function abandonPreviews(builder: RunBuilder): void {
  const { messages, steps } = builder;
  steps.closeAll((step) => step.held === true, { status: "incomplete" });
  for (const messageId of previewsOf(builder)) messages.close(str(messageId) ?? "");
  breakPreviews(builder);
}

export function readMessage(event: Json, builder: RunBuilder, choiceIndex = 0): void {
  const { messages, out } = builder;
  const messageId = id(event.id);
  const key = messageId ?? "unnamed";
  const content = list(event.content).map(({ type, text }, index): MessageDelta => {
    if (type !== "text" && type !== "redacted") warnOfUnplaced("content block", type, out);
    return { index, text: str(text) };
  });
  previewsOf(builder).delete(key);
  messages.announce(key, { messageId, held: true });
  if (content.some(({ text }) => text)) messages.complete(key, content, undefined, choiceIndex);
  else messages.close(key);
}
