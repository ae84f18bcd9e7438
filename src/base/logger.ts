type Level = "info" | "warn" | "error";

/** Fields are names, codes and counts. Payloads, URLs and credentials have no place here. */
export function logEvent(level: Level, event: string, fields: Record<string, string | number | undefined>): void {
  console[level](JSON.stringify({ level, event, ...fields }));
}
