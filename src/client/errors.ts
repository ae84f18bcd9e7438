interface Details {
  status?: number;
  upstreamStatus?: number;
  retryable?: boolean;
  retryAfter?: number;
  cause?: unknown;
}

/** Why a request or a connection failed. */
export class ClientError extends Error {
  override readonly name = "ClientError";
  /** The relay's error code or reason for ending, or one of the client's own, such as `network`. */
  readonly code: string;
  /** The HTTP status, if the relay answered. */
  declare readonly status?: number;
  /** The HTTP status with which the upstream refused the relay. */
  declare readonly upstreamStatus?: number;
  /** Whether the same request can succeed later. */
  readonly retryable: boolean = false;
  /** The seconds that the relay asks to wait. */
  declare readonly retryAfter?: number;

  constructor(code: string, message: string, details?: Details) {
    super(message);
    this.code = code;
    Object.assign(this, details);
  }
}

/** Names a failure that came from the platform or from the caller's code, and may well pass. */
export function passing(code: string, what: string, cause?: unknown): ClientError {
  if (cause instanceof ClientError) return cause;
  // Node's fetch says only "fetch failed" and keeps the reason one level down.
  const detail = cause instanceof Error ? ` (${(cause.cause as Error | undefined)?.message || cause.message})` : "";
  return new ClientError(code, `${what}${detail}.`, { retryable: true, cause });
}

export const hasCode = (error: unknown, ...codes: string[]): boolean =>
  error instanceof ClientError && codes.includes(error.code);
