import { RelayError } from "../../base/errors.ts";
import { obj, str } from "../../base/json.ts";
import { readVar, type Vars } from "../../base/settings.ts";
import type { Auth } from "./config.ts";
import { exchange, refusalOf, retryTransient } from "./exchange.ts";
import { extend, pathOf } from "./urls.ts";

export interface Credentials {
  headers: Record<string, string>;
  secrets: string[];
}

type Entra = Extract<Auth, { type: "entra" }>;

const RENEW_EARLY_MS = 5 * 60_000;
const SIGN_IN_TIMEOUT_MS = 30_000;

/** Shared by the objects of an isolate. Only tokens are kept: a pending request belongs to the object that made it. */
const tokens = new Map<string, { token: string; renewAt: number }>();

/** `renew` discards a cached token, for when the upstream has refused it. */
export async function credentialsFor(auth: Auth | undefined, vars: Vars, renew: boolean): Promise<Credentials> {
  if (!auth) return { headers: {}, secrets: [] };
  const secret = readSecret(vars, auth.secret);
  if (auth.type === "header") return { headers: { [auth.name]: secret }, secrets: [secret] };
  const token = auth.type === "bearer" ? secret : await entraToken(auth, secret, renew);
  return { headers: { authorization: `Bearer ${token}` }, secrets: [secret, token] };
}

function readSecret(vars: Vars, name: string): string {
  const secret = str(readVar(vars, name))?.trim();
  if (secret && /^[\x20-\x7e]+$/.test(secret)) return secret;
  // A key pasted in place of its name must not come back in the error.
  const shown = /^([A-Z][A-Z0-9]{0,14}|[A-Z0-9]*(_[A-Z0-9]+)+)$/.test(name) ? name : "<the name in auth.secret>";
  const fault = secret ? "is not one line of ASCII" : "is not set";
  throw new RelayError("misconfigured", `The upstream's secret ${fault}. Run: wrangler secret put ${shown}`);
}

async function entraToken(auth: Entra, secret: string, renew: boolean): Promise<string> {
  const key = JSON.stringify([auth, secret]);
  const cached = tokens.get(key);
  if (cached && !renew && Date.now() < cached.renewAt) return cached.token;
  try {
    const { token, lifetimeMs } = await retryTransient(() => signIn(auth, secret));
    tokens.set(key, { token, renewAt: Date.now() + Math.max(lifetimeMs - RENEW_EARLY_MS, lifetimeMs / 2) });
    return token;
  } catch (error) {
    if (!(error instanceof RelayError)) throw error;
    throw new RelayError("upstream_auth_failed", error.message, error.problem);
  }
}

async function signIn(auth: Entra, secret: string): Promise<{ token: string; lifetimeMs: number }> {
  const peer = { label: "Entra sign-in", secrets: [secret] };
  const url = extend(auth.authority, pathOf(auth.tenantId, "oauth2", "v2.0", "token"));
  const form = {
    grant_type: "client_credentials",
    client_id: auth.clientId,
    client_secret: secret,
    scope: auth.scope ?? "",
  };
  const init = { method: "POST", body: new URLSearchParams(form), signal: AbortSignal.timeout(SIGN_IN_TIMEOUT_MS) };
  const response = await exchange(peer, url, init, SIGN_IN_TIMEOUT_MS);
  if (!response.ok) throw await refusalOf(peer, response);
  const grant = obj(await response.json().catch(() => undefined));
  const token = str(grant.access_token);
  if (!token || !/^\S+$/.test(token))
    throw new RelayError("upstream_auth_failed", "Entra sign-in gave no access token.");
  return { token, lifetimeMs: (Number(grant.expires_in) || 0) * 1000 };
}
