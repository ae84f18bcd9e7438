import { toBytes } from "../../base/text.ts";
import type { Context, Encoded } from "../formats/format.ts";
import { FORMATS } from "../formats/registry.ts";
import type { Entry } from "../log/entry.ts";
import type { Payload } from "./transports/transport.ts";

/** Entries as one view's transport takes them, made once for all who share the view. */
export interface Rendered extends Omit<Encoded, "text"> {
  payload: Payload;
}

export function render(entries: Entry[], context: Context): Rendered {
  const format = FORMATS[context.view.format];
  const { text, state, ends } = format.encode(entries, context);
  return { payload: format.transport === "sse" ? toBytes(text) : text, state, ends };
}
