// The headers that sign a request to an upstream: a secret as it is, or a token that Entra gives for it.
//
// The objects of an isolate share each token, and the sign-in that gets it. A pending request belongs to the object that
// made it, and never settles if that object is reset. So they share only plain data: the others watch for the result, and
// one of them takes over if it is late.

import { attempt, type Outcome, RelayError } from "../../base/errors.ts";
import { obj, str } from "../../base/json.ts";
import { readVar, type Vars } from "../../base/settings.ts";
import { sleep } from "../../base/time.ts";
import type { Auth } from "./config.ts";
import { exchange, refusalOf, retryTransient } from "./exchange.ts";
import { extend, pathOf } from "./urls.ts";

export interface Credentials {
  headers: Record<string, string>;
  secrets: string[];
}

type Entra = Extract<Auth, { type: "entra" }>;

interface SignIn {
  /** Until then, others wait for its outcome, or use its token. */
  sharedUntil: number;
  outcome?: Outcome<{ token: string; lifetimeMs: number }>;
}

const RENEW_EARLY_MS = 5 * 60_000;
const SIGN_IN_TIMEOUT_MS = 30_000;
const TAKE_OVER_MS = 3000;
const WATCH_MS = 20;

/** The latest for each principal. */
const signIns = new Map<string, SignIn>();

export async function credentialsFor(auth: Auth | undefined, vars: Vars): Promise<Credentials> {
  if (!auth) return { headers: {}, secrets: [] };
  const fault = faultInSecret(vars, auth.secret);
  if (fault) throw new RelayError("misconfigured", fault);
  const secret = readSecret(vars, auth.secret);
  if (auth.type === "header") return { headers: { [auth.name]: secret }, secrets: [secret] };
  const token = auth.type === "bearer" ? secret : await entraToken(auth, secret);
  return { headers: { authorization: `Bearer ${token}` }, secrets: [secret, token] };
}

/** The upstream has refused these credentials. A newer token, which another request has got meanwhile, stays. */
export function forgetToken({ secrets }: Credentials): void {
  for (const [principal, { outcome }] of signIns) {
    if (outcome && "value" in outcome && secrets.includes(outcome.value.token)) signIns.delete(principal);
  }
}

const readSecret = (vars: Vars, name: string): string => str(readVar(vars, name))?.trim() ?? "";

/** Why the Worker secret of this name cannot go into a header, and how to mend that. */
export function faultInSecret(vars: Vars, name: string): string | undefined {
  const secret = readSecret(vars, name);
  if (/^[\x20-\x7e]+$/.test(secret)) return undefined;
  // A key pasted in place of its name must not come back in the error.
  const shown = /^([A-Z][A-Z0-9]{0,14}|[A-Z0-9]*(_[A-Z0-9]+)+)$/.test(name) ? name : "<the name in auth.secret>";
  const fault = secret ? "is not one line of ASCII" : "is not set";
  return `The upstream's secret ${fault}. Run: wrangler secret put ${shown}`;
}

async function entraToken(auth: Entra, secret: string): Promise<string> {
  const principal = JSON.stringify([auth, secret]);
  for (;;) {
    let signIn = signIns.get(principal);
    if (!signIn || Date.now() >= signIn.sharedUntil) signIn = await signInAs(principal, auth, secret);
    while (!signIn.outcome && Date.now() < signIn.sharedUntil) await sleep(WATCH_MS);
    const { outcome } = signIn;
    if (!outcome) continue;
    if ("value" in outcome) return outcome.value.token;
    throw new RelayError("upstream_auth_failed", outcome.problem.message, outcome.problem);
  }
}

/** A failure reaches those who already wait for it, and nobody after them. */
async function signInAs(principal: string, auth: Entra, secret: string): Promise<SignIn> {
  const signIn: SignIn = { sharedUntil: Date.now() + TAKE_OVER_MS };
  signIns.set(principal, signIn);
  const outcome = await attempt(() => retryTransient(() => requestToken(auth, secret)));
  const lifetimeMs = "value" in outcome ? outcome.value.lifetimeMs : 0;
  signIn.outcome = outcome;
  signIn.sharedUntil = Date.now() + Math.max(lifetimeMs - RENEW_EARLY_MS, lifetimeMs / 2);
  if (lifetimeMs > 0) signIns.set(principal, signIn);
  return signIn;
}

async function requestToken(auth: Entra, secret: string): Promise<{ token: string; lifetimeMs: number }> {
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
