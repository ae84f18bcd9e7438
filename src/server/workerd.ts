// `agent-stream-relay/server` as a Worker gets it. Only this file imports the relay itself, which needs workerd.

import { waitUntil } from "cloudflare:workers";
import type { Fetch } from "../client/types.ts";
import { app } from "../relay/http/app.ts";
import { valuesOf } from "../relay/http/secrets.ts";
import type { RelayEnv } from "../relay/objects/env.ts";
import { Relay } from "./relay.ts";
import type { RelayBindings, RelayOptions } from "./types.ts";

export * from "./index.ts";

/** A reserved name, which no resolver knows. */
const NOWHERE = "https://relay.invalid";

export function createRelay(given: RelayOptions | RelayBindings): Relay {
  if (!("HUB" in given)) return new Relay({ ...given, waitUntil });
  const context = { waitUntil, passThroughOnException() {}, props: {} };
  const fetch: Fetch = async (url, init) => app.fetch(new Request(url, init), given as RelayEnv, context);
  // Without a key, the routes answer with how to set one.
  const [key] = valuesOf(given, "RELAY_API_KEY");
  return new Relay({ url: NOWHERE, key, fetch, isLocal: true, waitUntil });
}
