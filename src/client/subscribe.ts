import { Reader } from "./reader.ts";
import type { Callbacks, StreamEvent, SubscribeOptions, Subscription } from "./types.ts";

/**
 * Reads a stream with callbacks, starting at once.
 *
 * @example
 * const subscription = subscribe({ url, stream: "demo", onEvent: console.log, onError: console.error });
 */
export function subscribe(options: SubscribeOptions & Callbacks): Subscription;
/**
 * Reads a stream as an async iterator: each event once and in order, across reconnects. It connects when the loop
 * starts, closes when the loop is left, and throws a `ClientError` when trying again cannot help.
 *
 * @example
 * for await (const event of subscribe({ url, stream: "demo", after: "run", until: "run" })) {
 *   if (event.kind === "message.delta") console.log(event.data.text);
 * }
 */
export function subscribe(options: SubscribeOptions): Subscription & AsyncIterable<StreamEvent>;
export function subscribe(options: SubscribeOptions & Partial<Callbacks>): Subscription {
  const reader = new Reader(options);
  if (options.onEvent) drain(reader, options.onEvent).catch(options.onError);
  return reader;
}

async function drain(events: AsyncIterable<StreamEvent>, onEvent: Callbacks["onEvent"]): Promise<void> {
  // No callback runs before `subscribe` has returned, so each can use the subscription.
  await Promise.resolve();
  for await (const event of events) await onEvent(event);
}
