import { setTimeout as sleep } from "node:timers/promises";
import { messageOf } from "../src/base/errors.ts";
import { type Json, lookup } from "../src/base/json.ts";
import { type Backend, Refused } from "./backend.ts";
import { OUTPUT_BY_TOOL } from "./conversations.ts";

const POLL_MS = 400;
const TOOL_MS = 1200;
const READING_MS = 4000;
const FAILURES_BEFORE_WARNING = 25;

/**
 * Keeps runs going on one stream, for ever. Each move follows from the stream's state alone, so the show
 * picks up after a reload of the Worker and after whatever an earlier start left in local storage.
 */
export async function keepRunsGoing(backend: Backend, runs: Json[]): Promise<never> {
  let started = 0;
  let readingMs = 0;
  let failures = 0;

  async function move(): Promise<void> {
    const state = await backend.state();
    if (state === "idle") await sleep(readingMs);
    else if (state !== "waiting" || (await answer(backend))) return;
    await backend.start(runs[started++ % runs.length] ?? {});
    readingMs = READING_MS;
  }

  for (;;) {
    try {
      await move();
      failures = 0;
    } catch (error) {
      // A few failures in a row are usual: every saved source file reloads the Worker.
      if (++failures === FAILURES_BEFORE_WARNING) console.warn(`The demo's runs are held up: ${messageOf(error)}`);
    }
    await sleep(POLL_MS);
  }
}

/** False if the upstream refuses, as it does for a run from an earlier start. The next run then replaces that one. */
async function answer(backend: Backend): Promise<boolean> {
  await sleep(TOOL_MS);
  try {
    await backend.answer(({ name }) => JSON.stringify(lookup(OUTPUT_BY_TOOL, name) ?? { error: "No such tool." }));
    return true;
  } catch (error) {
    if (error instanceof Refused && error.code === "upstream_error") return false;
    throw error;
  }
}
