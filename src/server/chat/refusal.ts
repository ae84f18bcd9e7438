import { ClientError } from "../../client/errors.ts";

/** An error whose code and message are meant for the page. */
export class Refusal extends ClientError {
  constructor(status: number, code: string, message: string) {
    super(code, message, { status });
  }
}

/** The relay's refusals that a user can cause. Any other may name the backend's hosts and settings. */
const PUBLIC_CODES = [
  "run_active",
  "run_cancelled",
  "no_run",
  "queue_full",
  "body_too_large",
  "bad_cursor",
  "stream_full",
  "stream_deleted",
];

export function answerError(error: unknown, report: (error: unknown) => void): Response {
  const { code, message, status = 500 } = publicly(error, report);
  return Response.json({ error: { code, message } }, { status });
}

/** The error as a page may see it. One whose details are held back goes to `report`. */
export function publicly(error: unknown, report: (error: unknown) => void): ClientError {
  const known = error instanceof ClientError ? error : undefined;
  if (known && (known instanceof Refusal || PUBLIC_CODES.includes(known.code))) return known;
  report(error);
  if (known?.code === "upstream_throttled") return new Refusal(429, known.code, "The agent is busy. Try again soon.");
  if (known?.code.startsWith("upstream_")) return new Refusal(502, known.code, "The agent did not take the request.");
  return new Refusal(500, "internal", "The chat's backend failed. Its log has the cause.");
}
