import type { Notice } from "../../events/types.ts";
import type { Entry } from "../log/entry.ts";
import type { ChatProtocol } from "./chat/chat-format.ts";
import type { View } from "./view.ts";

export interface Context {
  view: View;
  epoch: string;
  compact: boolean;
  /** What the format returned for the entries before these. It is shared, so it must not be changed. */
  state: unknown;
}

export interface Encoded {
  /** Empty if the view shows none of the entries. */
  text: string;
  state?: unknown;
  /** The connection ends after this text. */
  ends: boolean;
}

export interface Format {
  /** The value of `?format=` that asks for it. */
  parameter?: string;
  transport: "sse" | "ws";
  headers?: Record<string, string>;
  /** Set for the format of a chat library, which sends one run and carries state. */
  chat?: ChatProtocol;
  encode(entries: Entry[], context: Context): Encoded;
  notice(notice: Notice): string;
  /** Moves the place from which the client reconnects by itself, in a format that has one. */
  bookmark?(cursor: string): string;
}
