export const KiB = 1024;
export const MiB = 1024 * KiB;

/** The fixed limits. Those that a deployment can change are in `settings.ts`. */
export const LIMITS = {
  eventBytes: 4 * MiB,
  jsonDepth: 64,
  /** Input that completes no event or comment; past this the source is given up. */
  barrenChars: 32 * MiB,
  /** Text kept in memory to repeat in the closing events of open messages and tool calls. */
  keptChars: 16 * MiB,
  requestBytes: 8 * MiB,
  /** A file that passes through the proxy. */
  uploadBytes: 32 * MiB,
  /** How far a caller of the proxy may fall behind. */
  proxyUnsentBytes: 16 * MiB,
  /** One published event, or a command's `message`. */
  publishedBytes: MiB,
  publishedEvents: 100,
  /** A page of a transcript, unless its one run is larger. */
  transcriptBytes: 8 * MiB,
  /** The largest run that a transcript gives. */
  transcriptRunBytes: 16 * MiB,
  filterTerms: 64,
  filterChars: 4 * KiB,
  historyEvents: 1000,
  socketMessageBytes: 4 * KiB,
  socketMessagesPerSecond: 20,
  unsentBytes: MiB,
} as const;
