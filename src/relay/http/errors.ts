import type { ContentfulStatusCode } from "hono/utils/http-status";
import { messageOf, type Problem, RelayError, STATUS_BY_CODE } from "../../base/errors.ts";
import { obj } from "../../base/json.ts";
import { logEvent } from "../../base/logger.ts";
import type { RelayContext } from "./operation.ts";

/** The runtime marks the errors of an object that is restarting or has too much to do. */
function isObjectFault(error: unknown): boolean {
  const { retryable, overloaded, durableObjectReset } = obj(error);
  return Boolean(retryable || overloaded || durableObjectReset);
}

export function problemOf(error: unknown): Problem {
  if (error instanceof RelayError) return error.problem;
  // An error thrown in an object arrives without its class.
  const { problem } = obj(error);
  if (problem) return problem as Problem;
  logEvent("error", "request_failed", { cause: messageOf(error) });
  return isObjectFault(error)
    ? { code: "unavailable", message: "The stream is restarting or overloaded. Try again.", retryAfter: 1 }
    : { code: "internal", message: "The relay failed. Its log has the cause." };
}

export function answerError(error: unknown, c: RelayContext): Response {
  const { retryAfter, ...problem } = problemOf(error);
  const status: ContentfulStatusCode = STATUS_BY_CODE[problem.code];
  logEvent(status >= 500 ? "error" : "warn", "refused", {
    method: c.req.method,
    path: c.req.path.slice(0, 200),
    status,
    code: problem.code,
  });
  if (retryAfter !== undefined) c.header("retry-after", String(retryAfter));
  if (status === 401) c.header("www-authenticate", "Bearer");
  return c.json({ error: problem }, status);
}
