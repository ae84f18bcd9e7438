import { setTimeout as sleep } from "node:timers/promises";
import { closing, delta, numbered, OPENING } from "../events.ts";
import { startGenerator } from "../load/generator.ts";
import { stamp } from "../load/stamp.ts";
import { isRelay, streamId } from "../systems/relay.ts";
import { forEachStream } from "../systems/system.ts";
import type { Agent } from "../systems/upstream.ts";
import { subscribersOf } from "./fan-out.ts";
import { Feed } from "./feed.ts";
import type { Trial } from "./trial.ts";

const STREAMS = 20;
const READERS = 2;
const APART_MS = 15;
/** An idle subscriber's response is given up after 5 s, and the runtime waits 10 s more. */
const IDLE_MS = 17_000;

/** Times the events that must never wait for a window. Each comes right behind others, which open one. */
export const moments: Trial = async ({ system, transports }) => {
  await using audience = startGenerator();
  await using server = (await system.start({ streams: 0, metered: true })) as Agent;
  const feed = new Feed(server);
  // The closing events repeat the text, and with it the stamps.
  const specs = subscribersOf(server, transports, { kinds: "-message.completed" }, STREAMS);
  await audience.call("join", specs, STREAMS * READERS);

  /** The median delay of one stamp in each stream. */
  async function delayOf(play: (stream: number, stamped: () => string) => unknown): Promise<number> {
    const number = feed.published++;
    await audience.call("restart");
    for (let stream = 0; stream < STREAMS; stream++) {
      await play(stream, () => stamp(number));
      await sleep(APART_MS);
    }
    return (await feed.delivered(audience)).p50Ms;
  }

  async function playRun(run: number) {
    const ofRun = (...frames: string[]): string => numbered(frames, run);
    return {
      firstDeltaMs: await delayOf((stream, stamped) =>
        server.startRun(stream, () => ofRun(...OPENING, delta(stamped()))),
      ),
      afterPauseMs: await delayOf((stream, stamped) => server.write(stream, ofRun(delta(stamped())))),
      runEndMs: await delayOf(async (stream, stamped) => {
        server.write(stream, ofRun(delta(), delta()));
        await sleep(10);
        server.endRun(stream, ofRun(...closing("", stamped())));
      }),
    };
  }

  await playRun(1);
  const figures = await playRun(2);
  const wakesBefore = isRelay(server) ? (await server.meter()).wakes : undefined;
  await sleep(IDLE_MS);
  const afterSleepMs = (await playRun(3)).firstDeltaMs;
  if (!isRelay(server)) return { figures: { ...figures, afterSleepMs } };
  const { wakes } = await server.meter();
  const slept = await forEachStream(STREAMS, (stream) => wakes[streamId(stream)] !== wakesBefore?.[streamId(stream)]);
  return { figures: { ...figures, afterSleepMs, asleepPercent: (100 * slept.filter(Boolean).length) / STREAMS } };
};
