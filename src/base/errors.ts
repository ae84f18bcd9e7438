/** Every error that a route can answer, with its HTTP status. */
export const STATUS_BY_CODE = {
  bad_request: 400,
  bad_filter: 400,
  bad_cursor: 400,
  unknown_upstream: 400,
  outputs_mismatch: 400,
  no_events: 400,
  bad_stream: 400,
  unauthorized: 401,
  token_expired: 401,
  forbidden: 403,
  not_found: 404,
  method_not_allowed: 405,
  run_active: 409,
  run_cancelled: 409,
  no_run: 409,
  queue_full: 409,
  not_continuable: 409,
  stream_followed: 409,
  stream_deleted: 409,
  body_too_large: 413,
  idempotency_mismatch: 422,
  upgrade_required: 426,
  upstream_throttled: 429,
  internal: 500,
  misconfigured: 500,
  storage_failed: 500,
  upstream_unreachable: 502,
  upstream_auth_failed: 502,
  upstream_error: 502,
  upstream_not_sse: 502,
  outcome_unknown: 502,
  not_configured: 503,
  stream_full: 503,
  unavailable: 503,
} as const;

export type ErrorCode = keyof typeof STATUS_BY_CODE;

export interface Problem {
  code: ErrorCode;
  message: string;
  /** Seconds. */
  retryAfter?: number;
  upstreamStatus?: number;
  /** The upstream's `x-should-retry`. */
  shouldRetry?: boolean;
}

/** A failure that the caller may read: its message names the cause and holds no secret. */
export class RelayError extends Error {
  readonly problem: Problem;

  constructor(code: ErrorCode, message: string, extra?: Partial<Problem>) {
    super(message);
    this.problem = { ...extra, code, message };
  }

  static from(problem: Problem): RelayError {
    return new RelayError(problem.code, problem.message, problem);
  }
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** A result as plain data, which can be stored or cross from an object to the Worker. */
export type Outcome<T> = { value: T } | { problem: Problem };

export async function attempt<T>(work: () => T | Promise<T>): Promise<Outcome<T>> {
  try {
    return { value: await work() };
  } catch (error) {
    if (error instanceof RelayError) return { problem: error.problem };
    throw error;
  }
}

export function unwrap<T>(outcome: Outcome<T>): T {
  if ("problem" in outcome) throw RelayError.from(outcome.problem);
  return outcome.value;
}
