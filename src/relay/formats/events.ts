// The formats that carry the relay's own events.

import { eventId } from "../../events/cursor.ts";
import { endNotice } from "../../events/endings.ts";
import { isTerminal } from "../../events/kinds.ts";
import type { Notice } from "../../events/types.ts";
import type { Entry } from "../log/entry.ts";
import type { Format } from "./format.ts";
import { compactEntries, jsonOf, select } from "./select.ts";

interface Framing {
  item(kind: string, json: string, id?: string): string;
  join(items: string[]): string;
}

function endAt({ kind }: Entry): Notice {
  if (isTerminal(kind)) return endNotice("run_ended");
  const message = "The run waits for its tool calls to be answered.";
  return { kind: "relay.end", data: { reason: "run_ended", message, reconnect: false } };
}

function eventFormat({ item, join }: Framing): Pick<Format, "encode" | "notice"> {
  const noticeItem = (notice: Notice, id?: string): string => item(notice.kind, JSON.stringify(notice), id);
  return {
    notice: (notice) => join([noticeItem(notice)]),
    encode(all, { view, epoch, compact }) {
      const { entries, last } = select(all, view);
      const shown = compact || view.compactLive ? compactEntries(entries, view) : entries;
      const items = shown.map((entry) => item(entry.kind, jsonOf(entry, view), eventId(epoch, entry.seq)));
      // With the terminal event's id, the reconnect of an EventSource is known even if that event was filtered out.
      if (last) items.push(noticeItem(endAt(last), eventId(epoch, last.seq)));
      return { text: items.length ? join(items) : "", ends: last !== undefined };
    },
  };
}

export function sseFormat(named: boolean): Format {
  return {
    parameter: named ? undefined : "events",
    transport: "sse",
    bookmark: (cursor) => `id: ${cursor}\n\n`,
    ...eventFormat({
      item: (kind, json, id) => `${id ? `id: ${id}\n` : ""}${named ? `event: ${kind}\n` : ""}data: ${json}\n\n`,
      join: (items) => items.join(""),
    }),
  };
}

export const socketFormat: Format = {
  transport: "ws",
  ...eventFormat({ item: (_kind, json) => json, join: (items) => `[${items.join(",")}]` }),
};
