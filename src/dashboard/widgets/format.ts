const NUMBER = new Intl.NumberFormat("en");
const SHORT_NUMBER = new Intl.NumberFormat("en", { notation: "compact" });
const TIME = new Intl.DateTimeFormat("en", { timeStyle: "medium", hourCycle: "h23" });

/** More than this is of no use on a screen, and slow to lay out. */
const SHOWN_CHARS = 50_000;

export const count = (value: number): string => NUMBER.format(value);

export const shortCount = (value: number): string => SHORT_NUMBER.format(value);

export const time = (ts: number): string => TIME.format(ts);

export function duration(ms: number): string {
  if (ms < 1000) return `${Math.max(0, Math.round(ms))} ms`;
  if (ms < 60_000) return `${(ms / 1000).toFixed(1)} s`;
  if (ms < 3_600_000) return `${Math.floor(ms / 60_000)} min ${Math.floor(ms / 1000) % 60} s`;
  return `${Math.floor(ms / 3_600_000)} h ${Math.floor(ms / 60_000) % 60} min`;
}

const SECONDS_BY_UNIT = Object.entries({ d: 86_400, h: 3600, min: 60, s: 1 });

export function ago(seconds: number): string {
  const [unit, length] = SECONDS_BY_UNIT.find(([, length]) => seconds >= length) ?? [];
  return length ? `${Math.floor(seconds / length)} ${unit} ago` : "just now";
}

/** `1 run`, `2 runs`. */
export const counted = (value: number, noun: string): string => `${count(value)} ${noun}${value === 1 ? "" : "s"}`;

export const size = (bytes: number): string =>
  bytes < 1e6 ? `${Math.ceil(bytes / 1e3)} kB` : `${(bytes / 1e6).toFixed(1)} MB`;

/** `In progress` for `in_progress`. */
export const words = (name: string): string => name.charAt(0).toUpperCase() + name.slice(1).replaceAll("_", " ");

export function clipped(text: string): string {
  const rest = text.length - SHOWN_CHARS;
  return rest > 0 ? `${text.slice(0, SHOWN_CHARS)}… and ${count(rest)} more characters` : text;
}

/** `chat:3fa9c1…:support` for an id with a digest in its middle, which would push the telling end out of sight. */
export const shortId = (id: string): string => id.replace(/(?<=:[0-9a-f]{6})[0-9a-f]{10,}(?=:)/g, "…");
