import type { Vars } from "../../base/settings.ts";
import type { DialectName } from "../../dialects/registry.ts";
import { type UpstreamConfig, upstreamNamed } from "../config.ts";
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
  const config = origin && stillConfigured(vars, origin.upstream);
  if (!config || !run || !protocol) return undefined;
  return { protocol, upstream: new Upstream(config, vars), url: beneath(config.url, origin.path), run, recorder };
}

/** A deploy can remove or break the upstream of a run that is under way. */
function stillConfigured(vars: Vars, name: string): UpstreamConfig | undefined {
  try {
    return upstreamNamed(vars, name);
  } catch {
    return undefined;
  }
}
