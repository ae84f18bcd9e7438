import type { MiddlewareHandler } from "hono";
import { cors } from "hono/cors";
import { RelayError } from "../../base/errors.ts";
import { settingsOf } from "../../base/settings.ts";
import { hasKey } from "./auth.ts";
import type { RelayContext, RelayHono } from "./operation.ts";

/** The value for `Access-Control-Allow-Origin`, or null. The relay's own origin, the dashboard's, is always allowed. */
function allowedAs(origin: string, c: RelayContext): string | null {
  const allowed = settingsOf(c.env).ALLOWED_ORIGINS;
  if (allowed.includes("*")) return "*";
  return allowed.includes(origin) || origin === new URL(c.req.url).origin ? origin : null;
}

/**
 * CORS for the routes that a token can use. Browsers apply none to a WebSocket, so another origin is refused outright.
 * A command with the key comes from a backend, whatever origin it names.
 */
export function forBrowsers(method: string): MiddlewareHandler<RelayHono> {
  const allowMethods = [method.toUpperCase()];
  const addHeaders = cors({ origin: allowedAs, allowMethods, exposeHeaders: ["Retry-After"], maxAge: 86_400 });
  return async (c, next) => {
    if (method !== "get" && hasKey(c)) return next();
    const origin = c.req.header("origin");
    if (origin && !allowedAs(origin, c)) throw new RelayError("forbidden", "This origin is not in ALLOWED_ORIGINS.");
    return c.req.header("upgrade") ? next() : addHeaders(c, next);
  };
}
