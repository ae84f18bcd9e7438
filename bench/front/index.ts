// What a request costs the Worker in front, which has 10 ms of CPU on the Free plan. Moving bytes through a process costs
// time too, so each row also shows a Worker that only forwards the same request and its answer.

import { randomUUID } from "node:crypto";
import { WITH_KEY } from "../systems/relay.ts";
import { median, type Outcome, type Setup, type Trial } from "../trials/trial.ts";
import { cpuWatch, peakRssMb, resetPeakRss } from "../usage.ts";
import { type SplitRelay, startSplit } from "./stage.ts";

const MiB = 1024 * 1024;

/** Each leaves room for the rest of its request within the limit of 8 MiB. */
const SIZES = { "100 KB": 100_000, "1 MiB": MiB, "8 MiB": 8 * MiB - 1000 };

interface Exchange {
  /** Under a new stream's address. */
  route: string;
  init?: RequestInit;
  /** What a sound answer ends with. */
  ending: string;
}

async function splitOf({ system }: Setup): Promise<SplitRelay> {
  const bundle = await system.bundle?.();
  if (!bundle) throw new Error("It does not run on workerd.");
  return startSplit(bundle);
}

async function cpuMsOf({ front }: SplitRelay, prefix: string, { route, init, ending }: Exchange): Promise<number> {
  const used = cpuWatch(front.pid);
  const headers = { ...WITH_KEY, "content-type": "application/json", ...init?.headers };
  const response = await fetch(`${front.url}${prefix}/v1/streams/${randomUUID()}/${route}`, { ...init, headers });
  const text = await response.text();
  if (!response.ok || !text.endsWith(ending)) throw new Error(`${response.status}: ${text.slice(-200)}`);
  return used();
}

/** The two take turns, so that a busy moment meets both. The first turn warms them up. */
async function compare(split: SplitRelay, exchange: Exchange, turns: number): Promise<Outcome["figures"]> {
  const [relay, forwarder]: [number[], number[]] = [[], []];
  while (relay.length <= turns) {
    relay.push(await cpuMsOf(split, "", exchange));
    forwarder.push(await cpuMsOf(split, "/forward", exchange));
  }
  return { frontMs: median(relay.slice(1)), forwarderMs: median(forwarder.slice(1)) };
}

function trialOf(exchange: () => Exchange, turns: number): Trial {
  return async (setup) => {
    await using split = await splitOf(setup);
    return { figures: await compare(split, exchange(), turns) };
  };
}

/** A conversation of about so many bytes, in messages of 1 KB. */
function conversationOf(bytes: number): object {
  const message = { role: "user", content: "word ".repeat(194) };
  return { messages: Array(Math.floor(bytes / (JSON.stringify(message).length + 1))).fill(message), stream: true };
}

const post = (body: object): RequestInit => ({ method: "POST", body: JSON.stringify(body) });

function run(bytes: number): Exchange {
  const init = post({ upstream: "provider", path: "/events/1", body: conversationOf(bytes) });
  return { route: "runs", init, ending: "}" };
}

const proxied = (bytes: number): Exchange => ({
  route: "proxy/provider/events/1",
  init: post(conversationOf(bytes)),
  ending: "[DONE]\n\n",
});

function upload(bytes: number): Exchange {
  const init = { method: "POST", headers: { "content-type": "application/octet-stream" }, body: new Uint8Array(bytes) };
  return { route: "proxy/provider/files", init, ending: String(bytes) };
}

/** The memory is what both processes gain together, since the Worker and an object can share an isolate. */
const largeUpload: Trial = async (setup) => {
  await using split = await splitOf(setup);
  await cpuMsOf(split, "", upload(1));
  const pids = [split.front.pid, split.objects.pid];
  const sum = (read: (pid: number) => number): number => pids.reduce((total, pid) => total + read(pid), 0);
  const before = sum(resetPeakRss);
  await cpuMsOf(split, "", upload(32 * MiB));
  return { figures: { addedRssMb: sum(peakRssMb) - before } };
};

const bySize = (label: string, exchange: (bytes: number) => Exchange): [string, Trial][] =>
  Object.entries(SIZES).map(([size, bytes]) => [`${label}, ${size}`, trialOf(() => exchange(bytes), 9)]);

export const FRONT_TRIALS: Record<string, Trial> = {
  ...Object.fromEntries([...bySize("`POST /runs`", run), ...bySize("the proxy", proxied)]),
  "a passed-on stream of 1,000 events": trialOf(
    () => ({ route: "proxy/provider/events/1000", ending: "[DONE]\n\n" }),
    5,
  ),
  "an upload of 32 MiB": largeUpload,
};
