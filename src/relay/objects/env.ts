import type { Edge } from "./edge.ts";
import type { Hub } from "./hub.ts";

/** The bindings that the relay needs. Its variables and secrets are read by name; see docs/configuration.md. */
export interface RelayEnv {
  HUB: DurableObjectNamespace<Hub>;
  EDGE: DurableObjectNamespace<Edge>;
}
