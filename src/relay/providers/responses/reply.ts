// With `store: false` the API forgets a response, so the next request has to bring its output items back.

import { type Json, list } from "../../../base/json.ts";
import { ReplyBudget } from "../../normalize/reply.ts";
import { perResponse, type RunBuilder } from "../../normalize/run-builder.ts";

const stateOf = perResponse(() => ({ budget: new ReplyBudget(), items: [] as Json[] }));

export function keepItem(item: Json, chars: number, builder: RunBuilder): void {
  const { budget, items } = stateOf(builder);
  if (budget.allows(chars)) items.push(item);
}

/** The items as they were done, since the last event may list them under other ids, or not at all. */
export function replyOf(snapshot: Json, builder: RunBuilder): Json | undefined {
  const { budget, items } = stateOf(builder);
  const listed = list(snapshot.output);
  const output = listed.length > items.length ? listed : items.map((item) => withReasoningFrom(listed, item));
  return budget.ifWhole({ store: snapshot.store, output }, builder.out);
}

function withReasoningFrom(listed: Json[], item: Json): Json {
  if (item.type !== "reasoning" || item.encrypted_content) return item;
  return listed.find(({ id, encrypted_content }) => id === item.id && encrypted_content) ?? item;
}

/** The API looks an item's id up unless the reasoning behind it comes along, and would find nothing. */
export function asInput(output: Json[]): Json[] {
  const isUnusable = (item: Json): boolean => item.type === "reasoning" && !item.encrypted_content;
  if (!output.some(isUnusable)) return output;
  return output
    .filter((item) => !isUnusable(item) || list(item.content).length > 0)
    .map(({ id, ...item }) =>
      item.type === "mcp_approval_request" || item.encrypted_content ? { id, ...item } : item,
    );
}
