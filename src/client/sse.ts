import { ClientError } from "./errors.ts";
import { request } from "./request.ts";
import type { ConnectionAttempt, Transport } from "./types.ts";

/** The last line of a response that has used up its Worker's CPU time. Nothing has failed, and a new one goes on. */
const RENEW_LINE = ": renew";

/** Without `Accept: text/event-stream`, the relay refuses with a status and an error, which say more. */
export async function openEvents({
  urlOf,
  token,
  signal,
  fetch,
}: ConnectionAttempt): Promise<ReadableStream<Uint8Array>> {
  const url = urlOf("events");
  const { headers, body } = await request(url, token, { signal, fetch });
  if (body && headers.get("Content-Type")?.startsWith("text/event-stream")) return body;
  throw new ClientError("bad_response", `${url.origin}${url.pathname} is not an event stream. Check \`url\`.`);
}

/** Yields the whole lines in each piece of a response. */
export async function* linesIn(body: ReadableStream<Uint8Array>, signal: AbortSignal): AsyncGenerator<string[], void> {
  const reader = body.getReader();
  // Not every `fetch` ties the body to its signal.
  signal.addEventListener("abort", () => reader.cancel().catch(() => {}));
  const decoder = new TextDecoder();
  let unfinished = "";
  for (let chunk = await reader.read(); !chunk.done; chunk = await reader.read()) {
    const lines = decoder.decode(chunk.value, { stream: true }).split("\n");
    lines[0] = unfinished + lines[0];
    unfinished = lines.pop() ?? "";
    yield lines;
  }
}

/** The relay writes each event as one `data:` line, so a general SSE parser would only add weight. */
export const dataOf = (lines: string[]): string[] =>
  lines.filter((line) => line.startsWith("data:")).map((line) => line.slice("data:".length));

/** Uses `fetch`, since `EventSource` hides heartbeats and statuses and cannot be slowed down. */
export const sse: Transport = async function* (attempt) {
  for await (const lines of linesIn(await openEvents(attempt), attempt.signal)) {
    yield dataOf(lines).map((data) => JSON.parse(data));
    if (lines.includes(RENEW_LINE)) return "renew";
  }
};
