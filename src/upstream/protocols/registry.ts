import { lookup } from "../../base/json.ts";
import type { Vars } from "../../base/settings.ts";
import type { DialectName } from "../../dialects/registry.ts";
import { upstreamsIfValid } from "../config.ts";
import type { Recorder } from "../recorder.ts";
import { Upstream } from "../upstream.ts";
import { beneath } from "../urls.ts";
import { azureAgents } from "./azure-agents.ts";
import type { Conversation, Protocol } from "./protocol.ts";
import { responses } from "./responses.ts";

/** A dialect without an entry is one response per run: it cannot be continued or recovered. */
const PROTOCOLS: Partial<Record<DialectName, Protocol>> = { "azure-agents": azureAgents, responses };

export type Control = Conversation & { protocol: Protocol };

/** The open run and the means to act on it, if its upstream has any. */
export function controlOf(recorder: Recorder, vars: Vars): Control | undefined {
  const { origin, dialect } = recorder.state;
  const run = recorder.normalizer.runs.current;
  const protocol = dialect && PROTOCOLS[dialect];
  // A deploy can remove or break the upstream of a run that is under way.
  const config = origin && lookup(upstreamsIfValid(vars) ?? {}, origin.upstream);
  if (!config || !run || !protocol) return undefined;
  return { protocol, upstream: new Upstream(config, vars), url: beneath(config.url, origin.path), run, recorder };
}
