import { settingsOf } from "../../base/settings.ts";
import type { Edge } from "./edge.ts";
import type { Hub } from "./hub.ts";

/** The bindings that the relay needs. Its variables and secrets are read by name; see docs/configuration.md. */
export interface RelayEnv {
  HUB: DurableObjectNamespace<Hub>;
  EDGE: DurableObjectNamespace<Edge>;
}

/** A stream's Hub. The hint counts only when it is first made. A stub breaks with its first error, so get one for each try. */
export const hubOf = (env: RelayEnv, stream: string): DurableObjectStub<Hub> =>
  env.HUB.getByName(stream, { locationHint: settingsOf(env).LOCATION_HINT });
