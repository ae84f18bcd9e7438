import type { Context } from "hono";
import { type Schema, validate } from "../../base/validate.ts";
import type { RelayEnv } from "../objects/env.ts";
import type { Power, Rights } from "./tokens.ts";

/** `rights` are those of the caller, and are set before any handler runs. */
export type RelayHono = { Bindings: RelayEnv; Variables: { rights: Rights } };
export type RelayContext = Context<RelayHono>;

export interface Reply {
  description: string;
  schema?: Schema;
  /** JSON, unless given. */
  mediaType?: string;
}

/** One route. The same record checks its requests and describes it in `/openapi.json`. */
export interface Operation<Query = unknown, Body = unknown> {
  id: string;
  method: "get" | "post" | "delete" | "all";
  path: string;
  /** Who may call it besides the key: for `read` the stream's tokens and its public, for a power the tokens that have it. */
  access: "key" | "vendor-key" | "read" | "open" | Power;
  summary: string;
  query?: Schema<Query>;
  body?: Schema<Body>;
  /** The handler forwards the body unread, since its Hub has far more CPU time. `body` then only describes it. */
  hubParses?: true;
  /** The media type of a body that the handler reads itself. */
  rawBody?: string;
  /** Request headers, each with its meaning. */
  headers?: Record<string, string>;
  replies: Record<number, Reply>;
  handle(c: RelayContext, input: { stream: string; query: Query; body: Body }): Response | Promise<Response>;
}

export const operation = <Query, Body>(definition: Operation<Query, Body>): Operation => definition;

export const STREAM_PATH = "/v1/streams/:id";

/** `kinds` may be repeated; of any other parameter, the last counts. An empty one is absent. */
export function readQuery<T>(c: RelayContext, schema: Schema<T>): T {
  const { searchParams } = new URL(c.req.url);
  const given = Object.fromEntries([...searchParams].filter(([, value]) => value !== ""));
  return validate(schema, { ...given, kinds: searchParams.getAll("kinds") }, "bad_request", "The query");
}
