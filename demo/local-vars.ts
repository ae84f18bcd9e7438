import { randomBytes } from "node:crypto";
import { appendFileSync, existsSync, readFileSync } from "node:fs";
import { unstable_getVarsForDev, unstable_readConfig } from "wrangler";
import { isObject, type Json, parseJson } from "../src/base/json.ts";
import type { StandIn } from "./stand-in/index.ts";

const SECRETS = ["RELAY_API_KEY", "RELAY_TOKEN_SECRET"];

/** Wrangler reads `.env` only while there is no `.dev.vars`, so making one would hide the other. */
export const secretsFile = (): string => (existsSync(".env") && !existsSync(".dev.vars") ? ".env" : ".dev.vars");

/** The variables that `wrangler dev` finds in this folder, after adding the secrets that were missing. */
export function ensureLocalVars(): Json {
  const present = readVars();
  const lines = SECRETS.filter((name) => !(name in present)).map((name) => `${name}=${newSecret()}\n`);
  if (lines.length === 0) return present;
  const file = secretsFile();
  const unfinishedLine = existsSync(file) && /[^\n]$/.test(readFileSync(file, "utf8"));
  appendFileSync(file, (unfinishedLine ? "\n" : "") + lines.join(""), { mode: 0o600 });
  return readVars();
}

const newSecret = (): string => randomBytes(32).toString("hex");

function readVars(): Json {
  const { configPath, vars } = unstable_readConfig({ config: "wrangler.toml" }, { hideWarnings: true });
  const bindings = unstable_getVarsForDev(configPath, undefined, vars, undefined, true);
  return Object.fromEntries(Object.entries(bindings).map(([name, { value }]) => [name, value]));
}

/** The items of a variable that holds a list, or one with commas. */
export const itemsOf = (value: unknown): string[] =>
  String(value ?? "")
    .split(",")
    .map((item) => item.trim())
    .filter(Boolean);

/** Adds the demo's upstream and public stream to the user's own. These are written to no file, so no deploy has them. */
export function demoVars(local: Json, standIn: StandIn, name: string): Record<string, string> {
  const given = local.UPSTREAMS || {};
  const upstreams = typeof given === "string" ? parseJson(given).value : given;
  if (!isObject(upstreams)) throw new Error(`UPSTREAMS is not a JSON object. See ${secretsFile()} and wrangler.toml.`);
  if (name in upstreams) throw new Error(`The demo needs the upstream name "${name}". Rename yours in UPSTREAMS.`);
  return {
    UPSTREAMS: JSON.stringify({ ...upstreams, [name]: standIn.upstream }),
    PUBLIC_STREAMS: [...itemsOf(local.PUBLIC_STREAMS), name].join(","),
    ...standIn.secrets,
  };
}
