import { setTimeout as sleep } from "node:timers/promises";
import { closing, wholeRun } from "../events.ts";
import { startGenerator } from "../load/generator.ts";
import { streamId } from "../systems/relay.ts";
import { seatsAt } from "./fan-out.ts";
import { Feed } from "./feed.ts";
import type { RelayTrial } from "./trial.ts";

export const BILLED_RUN = { events: 1000, perSecond: 50, readers: 2 };

/** Long enough for the overview to hear of a run's end. */
const AFTERMATH_MS = 1500;

/** Counts what one run on a new stream is billed for, with its subscribers and its entries in the overview. */
export const billedRun: RelayTrial = async ({ system, transports }) => {
  await using audience = startGenerator();
  await using relay = await system.start({ streams: 0, metered: true });
  // The first run of all also creates the overview.
  await relay.request(`${streamId(1)}/ingest`, wholeRun(1).join(""));
  await sleep(AFTERMATH_MS);
  const before = await relay.meter();

  const feed = new Feed(relay);
  await audience.call("join", seatsAt(relay, transports, { kinds: "-message.completed" }), BILLED_RUN.readers);
  await relay.startRun(0);
  await feed.publish(BILLED_RUN);
  relay.endRun(0, closing("").join(""));
  const { problem } = await feed.delivery(audience, 5);
  await sleep(AFTERMATH_MS);

  const after = await relay.meter();
  const rows = after.rows - before.rows;
  return {
    problem,
    figures: { rows, rowsPerEvent: rows / BILLED_RUN.events, requests: after.requests - before.requests },
  };
};
