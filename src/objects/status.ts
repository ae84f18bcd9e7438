import * as z from "zod";
import { DIALECT_NAMES } from "../dialects/registry.ts";
import { PHASES } from "../upstream/journal.ts";

const count = z.int().nonnegative();
const sinceWaking = (what: string): z.ZodType<number> => count.describe(`${what}, since the object last woke.`);

export const STATUS = z.object({
  stream: z.string(),
  exists: z.boolean(),
  log: z.object({
    cursor: z.string().describe("The head, as a value for `after`."),
    first: count,
    head: count,
    events: count.describe("Events retained."),
    bytes: count,
    batches: sinceWaking("Batches stored"),
    expiresAt: z.number().optional().describe("Milliseconds since 1970."),
  }),
  subscribers: z.object({
    total: count,
    sse: count,
    ws: count,
    paused: count.describe("Reading too slowly, and catching up from the log."),
    dropped: sinceWaking("Closed for reading nothing"),
    edges: count,
  }),
  hub: z.object({
    writes: sinceWaking("Writes to subscribers and Edges"),
    joins: sinceWaking("Subscribe requests that reached the Hub"),
  }),
  upstream: z.object({
    state: z.enum(PHASES),
    name: z.string().optional(),
    dialect: z.enum(DIALECT_NAMES).optional(),
    runId: z.string().optional(),
    lastError: z.object({ code: z.string(), message: z.string(), ts: z.number() }).optional(),
  }),
});

export type Status = z.infer<typeof STATUS>;
