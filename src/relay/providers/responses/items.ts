// The output items of a Responses stream. Gateways change or drop their ids, so an item is also known by its place.

import { id, int, type Json, list, str } from "../../../base/json.ts";
import type { MessageDelta } from "../../../events/types.ts";
import { digest } from "../../normalize/digest.ts";
import type { Messages } from "../../normalize/messages.ts";
import { passOnPart, warnOfUnplaced } from "../../normalize/plain.ts";
import type { Ending } from "../../normalize/response-state.ts";
import { perResponse, type RunBuilder } from "../../normalize/run-builder.ts";
import { isUnreadPart, joinContent, readContent } from "../../normalize/shapes.ts";
import { type Moment, readCallItem, readOutputItem } from "./calls.ts";
import { type Item, ownOf } from "./state.ts";

export const CONSENT_EVENT = "response.oauth_consent_requested";

const consentLinksOf = perResponse(() => new Set<unknown>());

function sortOf({ type }: Json): Item["sort"] {
  if (type === "message" || type === "reasoning") return type;
  return /(_output|_approval_response|^oauth_consent_request)$/.test(str(type) ?? "") ? "output" : "call";
}

/** A response in storage format 1 lists no items, so they are made from what it has relayed. */
function itemsOf({ response, steps }: RunBuilder): Item[] {
  const own = ownOf(response);
  if (own.items) return own.items;
  const isFormat1 = own.storageFormat === 1;
  const messages = isFormat1 ? [...(steps.run?.messages ?? [])] : [];
  const unknowable = { length: Number.MAX_SAFE_INTEGER, digest: 0 };
  const hasReasoned = isFormat1 && [...(steps.run?.steps.values() ?? [])].some(({ type }) => type === "reasoning");
  own.items = [
    ...messages.map(
      ([key, { open }]): Item => ({ sort: "message", key, id: key, closed: open ? undefined : unknowable }),
    ),
    ...response.calls.map(({ key, id: callId }): Item => ({ sort: "call", key, id: key, callId })),
    ...(hasReasoned ? [{ sort: "reasoning", key: "", said: "in deltas" } as const] : []),
  ];
  return own.items;
}

function addItem(fields: Omit<Item, "key">, builder: RunBuilder): Item {
  const items = itemsOf(builder);
  const item = { ...fields, key: `item/${items.length}` };
  items.push(item);
  if (item.sort === "message") announce(item, builder.messages);
  return item;
}

/** The item with this id, at this place if several have it. Failing that, the latest at this place. */
function findItem(sort: Item["sort"], itemId: unknown, at: number | undefined, builder: RunBuilder): Item | undefined {
  const items = itemsOf(builder);
  let withId: Item | undefined;
  let atPlace: Item | undefined;
  for (let position = items.length - 1; position >= 0; position--) {
    const item = items[position];
    if (item?.sort !== sort) continue;
    const hasId = itemId !== undefined && (item.id === itemId || item.callId === itemId);
    if (hasId && item.at === at) return item;
    const mayBeHere = (at === undefined || item.at === undefined) && !item.done && !item.closed;
    if (hasId) withId ??= item;
    else if (item.at === at || mayBeHere) atPlace ??= item;
  }
  return withId ?? atPlace;
}

/** The item that an event between `added` and `done` is about. */
export function itemOf(sort: Item["sort"], event: Json, builder: RunBuilder): Item {
  const at = int(event.output_index);
  const itemId = event.item_id ?? event.call_id;
  return findItem(sort, itemId, at, builder) ?? addItem({ sort, id: id(event.item_id), at }, builder);
}

export function readItem(item: Json, at: number | undefined, moment: Moment, builder: RunBuilder): void {
  if (!id(item.type)) return;
  const fields = { sort: sortOf(item), id: id(item.id), at, callId: id(item.call_id), name: id(item.name) };
  read(item, knownItem(fields, moment, builder) ?? addItem(fields, builder), moment, builder);
}

function knownItem(fields: Omit<Item, "key">, moment: Moment, builder: RunBuilder): Item | undefined {
  const { sort, id: itemId, at, callId } = fields;
  if (sort === "call" && at === undefined) {
    const calls = itemsOf(builder).filter((item) => item.sort === "call");
    const withCallId = callId ? calls.findLast((item) => item.callId === callId) : undefined;
    if (withCallId && moment !== "added") return withCallId;
    // Calls that nothing names end in the order in which they began.
    if (!itemId && !callId) return moment === "added" ? undefined : calls.find((item) => !item.done);
  }
  const found = findItem(sort, itemId ?? callId, at, builder);
  const hasSameIds = found?.id === itemId && (found?.callId ?? callId) === callId;
  // Some gateways put every item at index 0, or give all the same id. An open item's end may come with any id.
  const isKnown = moment === "added" ? hasSameIds && found?.at === at : !found?.done || hasSameIds;
  return isKnown ? found : undefined;
}

/** Reads the list with which a response ends. It may give new ids and leave items out, so order counts too. */
export function readListedItems(output: Json[], ending: Ending, builder: RunBuilder): void {
  const unclaimed = new Set(itemsOf(builder));
  const hasReasoned = [...unclaimed].some((item) => item.said);
  const claim = (item: Json, match: (known: Item) => unknown): Item | undefined => {
    const sort = sortOf(item);
    const found = unclaimed.values().find((known) => known.sort === sort && match(known));
    if (found) unclaimed.delete(found);
    return found;
  };
  const byId = output.map(
    (item) =>
      claim(item, (known) => known.callId && known.callId === item.call_id) ??
      claim(item, (known) => known.id && known.id === item.id),
  );
  for (const [at, item] of output.entries()) {
    if (!id(item.type) || (item.type === "reasoning" && hasReasoned)) continue;
    const isAlike = (known: Item): boolean => !known.name || known.name === item.name;
    const known = byId[at] ?? claim(item, isAlike);
    const fields = { sort: sortOf(item), id: id(item.id), at, callId: id(item.call_id) };
    read(item, known ?? addItem(fields, builder), "listed", builder, ending);
  }
}

function read(item: Json, place: Item, moment: Moment, builder: RunBuilder, ending?: Ending): void {
  if (place.sort === "call") readCallItem(item, place, moment, builder);
  if (moment === "added") return;
  if (place.sort === "message") completeMessage(item, place, builder, ending);
  else if (place.sort === "reasoning") completeReasoning(item, place, builder, moment);
  else if (item.type === "oauth_consent_request") askConsent({ ...item, type: CONSENT_EVENT }, builder);
  else if (place.sort === "output" && !place.done) readOutputItem(item, builder);
  place.done = true;
}

/** Foundry sends its request as an event, as an item, or as both. */
export function askConsent(request: Json, builder: RunBuilder): void {
  const links = consentLinksOf(builder);
  if (!links.has(request.consent_link)) passOnPart(CONSENT_EVENT, request, builder.out);
  links.add(request.consent_link);
}

export function write(place: Item, delta: MessageDelta, { messages }: RunBuilder): void {
  const isOpen = messages.has(place.key);
  if (!isOpen && place.closed && !delta.text) messages.cite(0, delta.citations ?? []);
  else {
    // Text after a message's end opens another message.
    if (!isOpen) announce(place, messages);
    messages.write(0, delta, place.key);
  }
}

const announce = ({ key, id: messageId }: Item, messages: Messages): void =>
  messages.announce(key, { messageId, held: true });

function completeMessage(item: Json, place: Item, builder: RunBuilder, ending?: Ending): void {
  const { messages, out } = builder;
  // Why a message is incomplete is only told with the response's end.
  const isCutShort = item.status === "incomplete";
  if (isCutShort && !ending) return;
  for (const part of list(item.content).filter(isUnreadPart)) warnOfUnplaced("content part", part.type, out);
  let content = str(item.content) ? [{ index: 0, text: str(item.content) }] : readContent(item.content);
  const { closed = { length: 0, digest: digest("") } } = place;
  if (place.closed) {
    // The item may repeat the text with which it was closed before, and add to it.
    const { text } = joinContent(content);
    const repeats = digest(text.slice(0, closed.length)) === closed.digest;
    if (!messages.has(place.key) && !(repeats && text.length > closed.length)) return;
    if (repeats) content = [{ index: 0, text: text.slice(closed.length) }];
  }
  announce(place, messages);
  const text = messages.complete(place.key, content, isCutShort ? ending : undefined);
  place.closed = { length: closed.length + text.length, digest: digest(text, closed.digest) };
}

function completeReasoning(item: Json, place: Item, builder: RunBuilder, moment: Moment): void {
  const hasStreamed = place.said || (moment === "done" && builder.steps.find("reasoning", 0));
  const texts = (parts: unknown): string[] => list(parts).flatMap((part) => str(part.text) || []);
  const parts = texts(item.summary).length ? texts(item.summary) : texts(item.content);
  if (!hasStreamed) for (const [index, text] of parts.entries()) builder.reason(0, index, text);
  if (parts.length) place.said ??= "in parts";
  builder.steps.closeChoice(0);
}
