// The second storm: conversations that outlast their events, on a relay that is killed as it compacts, migrates and expires.

import { randomBytes } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { type Bundle, startWorkerd } from "../../harness/workerd.ts";
import { Conversation } from "./conversation.ts";
import { count, type Tally } from "./faults.ts";
import { startModel } from "./model.ts";
import { oldStream } from "./old-stream.ts";
import type { Random } from "./random.ts";
import type { ConversationRecord } from "./transcript-checks.ts";

/** One answer has more events than are retained. */
const SETTINGS = { RETAIN_EVENTS: 60, RETAIN_SECONDS: 4, TRANSCRIPT_SECONDS: 86_400 };

/** Each round kills the relay three times. */
export async function longStorm(bundle: Bundle, rounds: number, random: Random) {
  const faults: Tally = {};
  const model = await startModel(random.fork("model"), faults);
  const [key, tokenSecret] = [randomBytes(24).toString("hex"), randomBytes(24).toString("hex")];
  const vars = { ...SETTINGS, RELAY_API_KEY: key, RELAY_TOKEN_SECRET: tokenSecret };
  const relay = await startWorkerd(bundle, { vars: { ...vars, UPSTREAMS: { model: { url: model.url } } } });
  const conversation = (stream: string) => new Conversation({ url: relay.url, key }, stream, random);
  const inHub = (name: string, method: string, ...args: unknown[]) =>
    fetch(`${relay.url}/_test`, { method: "POST", body: JSON.stringify({ binding: "HUB", name, method, args }) });

  async function killWithin(ms: number, moment: string): Promise<void> {
    await sleep(random.int(0, ms));
    await relay.restart();
    count(faults, `SIGKILL ${moment}`);
  }

  const quiet = conversation("quiet");
  const busy = ["busy-1", "busy-2", "busy-3"].map(conversation);
  const live = [quiet, ...busy];
  for (const each of live) each.begin();
  const talking = busy.map(async (each) => {
    const impatience = random.fork(`${each.stream} user`);
    while (model.refuses) await each.ask(impatience.oneIn(3));
    await each.ask();
  });

  const old = [];
  for (let round = 0; round < rounds; round++) {
    await new Promise<void>((resolve) => (model.onEnding = resolve));
    await killWithin(8, "as a run ended");

    await quiet.ask();
    await sleep((await quiet.call("")).body.log.expiresAt - Date.now());
    await killWithin(15, "as events expired");

    const stored = { ...oldStream(), reader: conversation(`old-${round}`) };
    old.push(stored);
    await inHub(stored.reader.stream, "restore", stored.tables);
    await inHub(stored.reader.stream, "crash");
    await Promise.all([stored.reader.call(""), killWithin(150, "as a stream was migrated")]);
  }

  model.refuses = false;
  await Promise.all(talking);
  // Long enough for every single event to expire, so that the transcripts come from compacted runs alone.
  await sleep(SETTINGS.RETAIN_SECONDS * 1000 + 1500);
  await Promise.all(live.map((each) => each.end()));
  await relay.restart();
  const records: ConversationRecord[] = await Promise.all(live.map((each) => each.record()));
  for (const { reader, asked, events } of old) records.push({ ...(await reader.record()), asked, seen: events });
  for (const each of [...live, ...old.map(({ reader }) => reader)]) {
    if ((await each.call("")).body.log.events === 0) count(faults, "stream without its single events");
  }
  const interrupted = records.flatMap(({ runs }) => runs).filter(({ reason }) => reason === "interrupted");
  count(faults, "run interrupted", interrupted.length);
  await Promise.all([relay.stop(), model.stop()]);
  return { records, faults };
}
