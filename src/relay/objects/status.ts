import * as v from "valibot";
import { described, type Schema } from "../../base/validate.ts";
import type { StreamStatus } from "../../events/status.ts";
import type { EdgeLinks } from "../fanout/edges/edge-links.ts";
import type { Fanout } from "../fanout/fanout.ts";
import type { Log } from "../log/log.ts";
import { DIALECT_NAMES } from "../providers/registry.ts";
import { cursorAt } from "../reads/backlog.ts";
import { PHASES } from "../runs/life-cycle.ts";
import type { LastError } from "../runs/stored-state.ts";
import type { WriteSide } from "./write-side.ts";

const count = v.pipe(v.number(), v.integer(), v.minValue(0));
const sinceWaking = (what: string): Schema<number> => described(count, `${what}, since the object last woke.`);

const LAST_ERROR = v.optional(v.object({ code: v.string(), message: v.string(), ts: v.number() }));

const OUTBOX = v.object({
  pending: described(count, "Events that are still to be delivered, counted up to 10,000."),
  failures: described(count, "Tries that have failed since the last success."),
  nextTryAt: described(v.optional(v.number()), "Milliseconds since 1970."),
  lastError: LAST_ERROR,
});

export const STATUS: Schema<StreamStatus> = v.object({
  stream: v.string(),
  exists: v.boolean(),
  log: v.object({
    cursor: described(v.string(), "The head, as a value for `after`."),
    first: count,
    head: count,
    events: described(count, "Events retained."),
    bytes: count,
    batches: sinceWaking("Batches stored"),
    expiresAt: described(v.optional(v.number()), "When the single events are deleted, in milliseconds since 1970."),
  }),
  transcript: v.object({
    runs: described(count, "Runs that are kept compacted. A run is counted by the time it ends."),
    bytes: count,
    expiresAt: described(v.optional(v.number()), "When the whole stream is deleted, in milliseconds since 1970."),
  }),
  subscribers: v.object({
    total: count,
    sse: count,
    ws: count,
    paused: described(count, "Reading too slowly, and catching up from the log."),
    dropped: sinceWaking("Closed for reading nothing"),
    edges: count,
  }),
  hub: v.object({
    writes: sinceWaking("Writes to subscribers and Edges"),
    joins: sinceWaking("Subscribe requests that reached the Hub"),
  }),
  upstream: v.object({
    state: v.picklist([...new Set(Object.values(PHASES)), "following"]),
    name: v.optional(v.string()),
    dialect: v.optional(v.picklist(DIALECT_NAMES)),
    runId: v.optional(v.string()),
    warnings: described(v.optional(v.array(v.string())), "What the latest response held that no event carries."),
    lastError: LAST_ERROR,
  }),
  webhook: described(v.optional(OUTBOX), "Absent when no webhook is configured."),
  overview: described(v.optional(OUTBOX), "This stream's reports to `@overview`. Absent with `OVERVIEW=false`."),
});

/** A failure of storage cannot be stored, so it comes apart from the upstream's last error. */
export function statusOf(
  stream: string,
  { log, writeSide, fanout, edges }: { log: Log; writeSide: WriteSide; fanout: Fanout; edges: EdgeLinks },
  { batches, joins }: { batches: number; joins: number },
  storageFailure: LastError | undefined,
): StreamStatus {
  const { first, head } = fanout.position;
  const { exists, bytes, segments, eventsExpireAt: expiresAt } = log;
  const { run, feed, notes } = writeSide.runLog.state;
  const { origin, dialect, latest, lastError, warnings } = notes;
  const counts = edges.total(fanout.counts);
  return {
    stream,
    exists,
    log: { cursor: cursorAt(fanout.position, head), first, head, events: head - first + 1, bytes, batches, expiresAt },
    transcript: { runs: segments.runs, bytes: segments.bytes, expiresAt: log.expiresAt },
    subscribers: { total: counts.sse + counts.ws, ...counts, edges: edges.size },
    hub: { writes: fanout.writes + edges.writes, joins },
    upstream: {
      state: writeSide.followed && feed.is === "following" ? "following" : PHASES[run.is],
      name: writeSide.followed ?? origin?.upstream,
      dialect,
      runId: latest?.id,
      warnings,
      lastError: (storageFailure?.ts ?? 0) > (lastError?.ts ?? 0) ? storageFailure : lastError,
    },
    ...writeSide.outboxes.status,
  };
}
