// The checks, in their order. Each resolves with what it has measured, or throws the cause of its failure.

import { messageOf } from "../base/errors.ts";
import { hasCode } from "../client/errors.ts";
import { sleep } from "../client/retry.ts";
import { type Listener, PATIENCE_MS, patiently } from "./listener.ts";
import { CheckFailure, CheckSkipped } from "./outcomes.ts";
import type { ScratchStream } from "./scratch.ts";

export interface Check {
  name: string;
  needs?: Check;
  /** What it waits for, if it takes long. `--quick` skips it then. */
  waits?: string;
  run(scratch: ScratchStream): Promise<string>;
}

interface UpstreamList {
  upstreams: { name: string; follow?: string; problem?: string }[];
  problems?: string[];
}

const SAMPLES = [1, 2, 3, 4, 5];
/** An event that comes this long after the relay has confirmed it was held back on its way. */
const LATE_MS = 1000;
/** A Hub ends its quiet SSE response after 5 s, and the runtime puts it to sleep 10 s later. */
const SLEEP_SECONDS = 25;
const PATIENCE = `${PATIENCE_MS / 1000} s`;

const RESPONSE_FIX =
  "Turn off response buffering and compression for text/event-stream in whatever stands before the relay. A Worker must pass the body on without reading it.";
const REQUEST_FIX =
  "Turn off request buffering in whatever stands before the relay. A Worker must pass the body on without reading it.";
const SOCKET_FIX = "Allow WebSockets in whatever stands before the relay, and in the zone's Network settings.";
const IDLE_FIX = "Let whatever stands before the relay keep an idle connection open for a minute or more.";

const ms = (time: number): string => `${Math.round(time)} ms`;
const median = (times: number[]): number => times.toSorted((a, b) => a - b)[Math.floor(times.length / 2)] ?? 0;

/** Gives a failure that has no fix this one. */
const withFix =
  (fix: string) =>
  (error: unknown): never => {
    throw error instanceof CheckFailure ? error : new CheckFailure(messageOf(error), fix);
  };

async function timed(work: () => Promise<unknown>): Promise<number> {
  const start = performance.now();
  await work();
  return performance.now() - start;
}

const address: Check = {
  name: "Address",
  async run(scratch) {
    const greet = async (): Promise<void> => {
      const health = await scratch.service<{ ok?: boolean } | null>("health");
      if (health?.ok !== true) throw new Error("What answers at /health is not a relay.");
    };
    const fix = "Give the address that `wrangler deploy` printed, followed by the relay's prefix if it has one.";
    return `The relay answered in ${ms(await timed(greet).catch(withFix(fix)))}.`;
  },
};

const secrets: Check = {
  name: "Key and secrets",
  needs: address,
  async run(scratch) {
    await scratch.token().catch((error) => {
      if (!hasCode(error, "unauthorized", "forbidden", "token_expired")) throw error;
      const fix = "Set RELAY_API_KEY here to the value that you gave to `wrangler secret put RELAY_API_KEY`.";
      throw new CheckFailure("The relay does not accept this key.", fix);
    });
    return "The key is accepted, both secrets are set, and the variables are valid.";
  },
};

const upstreams: Check = {
  name: "Upstreams, webhook",
  needs: secrets,
  async run(scratch) {
    const { upstreams, problems = [] } = await scratch.service<UpstreamList>("v1/upstreams");
    const faults = [...upstreams.flatMap(({ name, problem }) => (problem ? `"${name}": ${problem}` : [])), ...problems];
    if (faults.length > 0) throw new CheckFailure(faults.join(" ; "));
    if (upstreams.length === 0) return "No upstream is configured, so the relay can ingest but cannot start runs.";
    return `Configured, with their secrets: ${upstreams.map(({ name }) => name).join(", ")}.`;
  },
};

const storage: Check = {
  name: "Storage",
  needs: secrets,
  async run(scratch) {
    // With a mistake in UPSTREAMS, which has been reported, the relay follows nothing.
    const list = await scratch.service<UpstreamList>("v1/upstreams").catch((error) => {
      if (!hasCode(error, "misconfigured")) throw error;
    });
    const follower = list?.upstreams.find(({ follow }) => follow && scratch.isFollowedBy(follow));
    if (follower)
      throw new CheckSkipped(`A scratch stream would call "${follower.name}", whose \`follow\` matches it.`);

    const fix = "See that the Worker exports Hub and Edge, and binds them as HUB and EDGE. `wrangler tail` has more.";
    const time = await timed(() => scratch.publish("stored")).catch(withFix(fix));
    const events = await scratch.history({ kinds: "app.check.stored" });
    if (events.length !== 1) throw new CheckFailure(`One event was stored, and ${events.length} were read back.`);
    return `A new stream stored its first event in ${ms(time)}.`;
  },
};

/** Publishes one event at a time, so that nothing pushes it out of a buffer. */
async function measureDelivery(scratch: ScratchStream, transport: "sse" | "ws"): Promise<string> {
  const buffered = (symptom: string): Error => new Error(`${symptom}, so responses are buffered on their way.`);
  const listener = await scratch.listen({ transport, after: "now" });
  if (!(await listener.opens())) throw buffered(`The relay's greeting did not arrive in ${PATIENCE}`);
  const delays: number[] = [];
  const lags: number[] = [];
  for (const sample of SAMPLES) {
    const sentAt = performance.now();
    await scratch.publish(`${transport}${sample}`);
    const confirmedAt = performance.now();
    const arrivedAt = await listener.arrivalOf(`${transport}${sample}`);
    if (!arrivedAt) throw buffered(`A stored event did not arrive in ${PATIENCE}`);
    delays.push(arrivedAt - sentAt);
    lags.push(arrivedAt - confirmedAt);
  }
  if (median(lags) > LATE_MS) throw buffered(`Events arrived ${ms(median(lags))} after they were stored`);
  return `Events arrived ${ms(median(delays))} after they were sent.`;
}

const sse: Check = {
  name: "SSE",
  needs: storage,
  run: (scratch) => measureDelivery(scratch, "sse").catch(withFix(RESPONSE_FIX)),
};

const webSocket: Check = {
  name: "WebSocket",
  needs: storage,
  async run(scratch) {
    if (typeof WebSocket === "undefined") throw new CheckSkipped("It needs Node 20.10 or newer.");
    return measureDelivery(scratch, "ws").catch(withFix(SOCKET_FIX));
  },
};

/** It looks at the history, which also works where responses are buffered. */
const slowIngest: Check = {
  name: "Slow ingest",
  needs: storage,
  async run(scratch) {
    const ingest = scratch.ingest();
    const delays: number[] = [];
    for (const sample of SAMPLES) {
      const sentAt = performance.now();
      ingest.write(`event: check${sample}\ndata: {}\n\n`);
      const isStored = await patiently(async () => (await scratch.history({ kinds: `unknown.check${sample}` })).length);
      if (!isStored) {
        // If the request has failed, that is the better explanation.
        await ingest.end();
        const cause = `A frame was not stored in ${PATIENCE} while its request was open, so request bodies are buffered.`;
        throw new CheckFailure(cause, REQUEST_FIX);
      }
      delays.push(performance.now() - sentAt);
    }
    await ingest.end();
    return `Frames of an open request could be read ${ms(median(delays))} after they were sent.`;
  },
};

const resuming: Check = {
  name: "Resuming",
  needs: sse,
  async run(scratch) {
    for (const name of ["seen", "missed", "last"]) await scratch.publish(name);
    const [seen] = await scratch.history({ kinds: "app.check.seen" });
    const start = performance.now();
    const listener = await scratch.listen({}, { "Last-Event-ID": seen?.id });
    const arrivedAt = await listener.arrivalOf("last");
    const kinds = listener.arrivals.map(({ kind }) => kind);
    if (!arrivedAt || kinds.join() !== "app.check.missed,app.check.last") {
      const fix = "Let the request header Last-Event-ID through to the relay.";
      throw new CheckFailure(`A subscriber that had missed 2 events was sent ${kinds.length}.`, fix);
    }
    return `A subscriber got exactly the 2 events that it had missed, in ${ms(arrivedAt - start)}.`;
  },
};

const ceiling: Check = {
  name: "A token's ceiling",
  needs: storage,
  async run(scratch) {
    const fix = "See that nothing before the relay adds the API key to requests, or caches their answers.";
    const expectRefusal = async (what: string, attempt: Promise<unknown>): Promise<void> => {
      const error = await attempt.then(
        () => new CheckFailure(`A token could ${what}.`, fix),
        (refusal: unknown) => refusal,
      );
      if (!hasCode(error, "forbidden")) throw error;
    };
    for (const name of ["shown", "hidden"]) await scratch.publish(name);
    const token = await scratch.token(["app.check.shown"]);
    const kinds = (await scratch.history({}, token)).map(({ kind }) => kind);
    if (kinds.join() !== "app.check.shown") {
      throw new CheckFailure(`A token that allows 1 of the stream's events read ${kinds.length}.`, fix);
    }
    await expectRefusal("write to its stream", scratch.publish("forged", token));
    await expectRefusal("read another stream", scratch.history({}, token, `${scratch.id}-other`));
    return "A token read only its own kinds and its own stream, and could not write.";
  },
};

const waking: Check = {
  name: "Waking from sleep",
  needs: sse,
  waits: `Leaving the stream alone for ${SLEEP_SECONDS} s`,
  async run(scratch) {
    const listeners: Listener[] = [await scratch.listen({ after: "now" })];
    await listeners[0]?.opens();
    const socket = await scratch.listen({ transport: "ws", after: "now" });
    // A WebSocket that does not open has been reported.
    if (await socket.opens().catch(() => false)) listeners.push(socket);
    await sleep(SLEEP_SECONDS * 1000);

    const sentAt = performance.now();
    await scratch.publish("awake");
    const arrivals = await Promise.all(listeners.map((one) => one.arrivalOf("awake"))).catch(withFix(IDLE_FIX));
    if (arrivals.includes(undefined)) {
      throw new CheckFailure(`A subscriber that was idle for ${SLEEP_SECONDS} s did not get the next event.`, IDLE_FIX);
    }
    const delay = ms(Math.max(...(arrivals as number[])) - sentAt);
    // The count of batches begins again when the object wakes.
    const hasSlept = (await scratch.status()).log.batches === 1;
    if (hasSlept) return `The stream slept, and its next event reached the idle subscribers in ${delay}.`;
    throw new CheckSkipped(
      `The runtime kept the stream awake. Its next event reached the idle subscribers in ${delay}.`,
    );
  },
};

export const CHECKS = [address, secrets, upstreams, storage, sse, webSocket, slowIngest, resuming, ceiling, waking];
