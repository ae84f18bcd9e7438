// How long the life cycle waits for what, and when recovery tries again or gives up. Pure.

import { backoff, WATCHDOG_MS } from "../../base/time.ts";
import type { Capabilities, Recovery, Run } from "./states.ts";

const MINUTE = 60_000;

/** In milliseconds. */
export const WAITS = {
  watchdog: WATCHDOG_MS,
  /** For an upstream to close its response after its last event. */
  closing: 1000,
  /** For an upstream to name a run that is to be cancelled. */
  naming: 3000,
  /** For an upstream to answer a cancel, and to confirm it. */
  cancel: 5000,
  /** For one look at a waiting run. Commands wait for it, so it is short. */
  check: 3000,
  /** For an SDK to send a refused request again, beyond the wait that the upstream asked for. */
  retry: 15_000,
  /** For one try at recovery, with all its pages. */
  recovery: 2 * MINUTE,
} as const;

const MOST_FAILURES = 7;
const MOST_TRIES = 6;
const POLL_MS = { least: 1000, most: 15_000 };
/** An upstream expires its own runs, and has this long to say so. */
const EXPIRY_GRACE_MS = 5000;
/** A polled run that names no expiry may stand still for this long. */
const STANDSTILL_MS = 60 * MINUTE;
/** A recording's run expired long ago. It gets the usual ten minutes from now. */
const STALE_AFTER_MS = MINUTE;
const USUAL_WAIT_MS = 10 * MINUTE;

/** Try again at the deadline, give up for a cause, or let the run expire. */
export type Plan = { recovery: Recovery; deadline: number } | { cause: string } | { isExpired: true };

/** Jitter without a random source: objects do not fail in the same millisecond. */
const luckAt = (now: number): number => (now % 101) / 101;

export function afterCut(recovery: Recovery): Plan {
  const { failures, movedAt, cause } = recovery;
  if (failures >= MOST_FAILURES) return { cause };
  return { recovery, deadline: movedAt + backoff(failures, 500, 30_000, luckAt(movedAt)) };
}

export function afterFailure(
  earlier: Recovery,
  { cause, isTransient, waitMs, now }: { cause: string; isTransient: boolean; waitMs: number; now: number },
): Plan {
  const failures = earlier.failures + 1;
  if (!isTransient || failures >= MOST_FAILURES) return { cause: `${earlier.cause} Recovery failed. ${cause}` };
  return { recovery: { ...earlier, failures }, deadline: now + waitMs + backoff(failures, 500, 30_000, luckAt(now)) };
}

/** When answers that were sent `tries` times go again, unless no try is left. */
export function afterRefusal(tries: number, waitMs: number, now: number): number | undefined {
  return tries < MOST_TRIES ? now + waitMs + backoff(tries, 500, 30_000, luckAt(now)) : undefined;
}

/** Polls grow rarer while the run stands still. */
export function afterPoll(
  earlier: Recovery,
  poll: { hasMoved: boolean; expiresAt?: number; now: number; run: Run },
): Plan {
  const { now, run, expiresAt = "expiresAt" in run ? run.expiresAt : undefined } = poll;
  const { cause } = earlier;
  const movedAt = poll.hasMoved ? now : earlier.movedAt;
  if (now > (expiresAt ?? Infinity) + EXPIRY_GRACE_MS) return { isExpired: true };
  if (now - movedAt > STANDSTILL_MS) return { cause: `${cause} The run has not moved for an hour since.` };
  const pause = Math.min(Math.max((now - movedAt) / 10, POLL_MS.least), POLL_MS.most) * (1 + luckAt(now));
  return { recovery: { cause, failures: 0, movedAt, polls: true }, deadline: now + Math.round(pause) };
}

export function expiryOf({ expiresAt }: Capabilities, now: number): number | undefined {
  return expiresAt && expiresAt < now - STALE_AFTER_MS ? now + USUAL_WAIT_MS : expiresAt;
}
