// The variable `UPSTREAMS`: each upstream with its address, its credentials and the dialect that it speaks.

import * as v from "valibot";
import { RelayError } from "../../base/errors.ts";
import { lookup, parseJson } from "../../base/json.ts";
import { oncePerVars, readVar, type Vars } from "../../base/settings.ts";
import { matchesStream } from "../../base/stream-id.ts";
import { quote } from "../../base/text.ts";
import { strictObject, tableOf, validate } from "../../base/validate.ts";
import { UPSTREAM, type UpstreamConfig } from "../upstream/config.ts";
import { DIALECT_CHOICES, type DialectChoice } from "./registry.ts";

const ENTRY = strictObject({ ...UPSTREAM.entries, dialect: v.optional(v.picklist(DIALECT_CHOICES)) });

/** Both of Foundry's APIs take a token with this scope. */
const FOUNDRY_SCOPE = "https://ai.azure.com/.default";

export type ConfiguredUpstream = UpstreamConfig & { dialect?: DialectChoice };

function configured(name: string, entry: v.InferOutput<typeof ENTRY>): ConfiguredUpstream {
  if (entry.auth?.type === "entra") entry.auth.scope ??= FOUNDRY_SCOPE;
  return { ...entry, name };
}

export const upstreamsOf = oncePerVars((vars): Record<string, ConfiguredUpstream> => {
  const given = readVar(vars, "UPSTREAMS") ?? {};
  const { value, fault } = typeof given === "string" ? parseJson(given.trim() || "{}") : { value: given };
  if (fault) throw new RelayError("misconfigured", `UPSTREAMS ${fault}. Give a TOML table, or the same as JSON.`);
  const table = validate(tableOf(v.string(), ENTRY), value, "misconfigured", "UPSTREAMS");
  return Object.fromEntries(Object.entries(table).map(([name, config]) => [name, configured(name, config)]));
});

/** For readers and stored runs, which a mistake in `UPSTREAMS` must not lock out. */
export function upstreamsIfValid(vars: Vars): Record<string, ConfiguredUpstream> | undefined {
  try {
    return upstreamsOf(vars);
  } catch {
    return undefined;
  }
}

export function upstreamNamed(vars: Vars, name: string): ConfiguredUpstream {
  const upstreams = upstreamsOf(vars);
  const config = lookup(upstreams, name);
  if (config) return config;
  const known = Object.keys(upstreams).join(", ") || "none; add one to wrangler.toml";
  throw new RelayError("unknown_upstream", `UPSTREAMS has no entry ${quote(name)}. It has: ${known}.`);
}

export function upstreamFollowedBy(vars: Vars, stream: string): ConfiguredUpstream | undefined {
  return Object.values(upstreamsIfValid(vars) ?? {}).find(({ follow }) => follow && matchesStream(follow, stream));
}
