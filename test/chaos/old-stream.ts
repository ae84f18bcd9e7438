// A long conversation as storage format 2 holds it, for the relay to migrate while it is being killed.

import { readFileSync } from "node:fs";
import { gunzipSync } from "node:zlib";
import { pipeline, range } from "../support/events.ts";
import { chatTurn } from "../support/frames.ts";
import { answerTo } from "./model.ts";

const RUNS = 80;
const EPOCH = "0123456789";

/** The raw frames are padded, so that the migration takes several steps. */
const RAW = JSON.stringify({ event: "message", data: "x".repeat(1200) });

const blob = (text: string) => ({ hex: Buffer.from(text).toString("hex") });

export function oldStream() {
  const relay = pipeline();
  const asked = range(1, RUNS).map((number) => `Old ${number}`);
  const starts = asked.map((text, at) => {
    const start = relay.events.push({ kind: "user.message", data: { id: `u${at}`, text } }) - 1;
    relay.respond(chatTurn({ id: `old_${at}`, say: answerTo(text) }));
    return start;
  });
  const events = relay.events.map(({ id: _id, seq: _seq, data, ...rest }, at) => {
    return { id: `${EPOCH}-${at + 1}`, seq: at + 1, ...rest, ts: 1, data };
  });

  let bytes = 0;
  const batches = starts.map((start, at) => {
    const batch = events.slice(start, starts[at + 1]);
    const body = batch.map((event) => `${event.kind}\t${JSON.stringify(event)}\t${RAW}\t`).join("\n");
    bytes += body.length;
    return [start + batch.length, start + 1, bytes - body.length, bytes, Date.now(), blob(body)];
  });
  const header = { version: 2, createdAt: Date.now(), epoch: EPOCH, first: 1, dropped: {} };
  const rows = { batches, documents: [["header", 0, blob(JSON.stringify(header))]] };
  const fixture = JSON.parse(`${gunzipSync(readFileSync(new URL("../fixtures/storage-v2.json.gz", import.meta.url)))}`);
  return { asked, events, tables: fixture.tables.map((table) => ({ ...table, rows: rows[table.name] })) };
}
