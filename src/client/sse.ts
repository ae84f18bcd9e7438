import { ClientError } from "./errors.ts";
import { request } from "./request.ts";
import type { ConnectionAttempt, Transport } from "./types.ts";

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

/**
 * Yields the `data` of the events in each piece of a response. The relay writes each event as one `data:` line, so a
 * general SSE parser would only add weight.
 */
export async function* dataIn(body: ReadableStream<Uint8Array>, signal: AbortSignal): AsyncGenerator<string[], void> {
  const reader = body.getReader();
  // Not every `fetch` ties the body to its signal.
  signal.addEventListener("abort", () => reader.cancel().catch(() => {}));
  const decoder = new TextDecoder();
  let unfinished = "";
  for (let chunk = await reader.read(); !chunk.done; chunk = await reader.read()) {
    const lines = decoder.decode(chunk.value, { stream: true }).split("\n");
    lines[0] = unfinished + lines[0];
    unfinished = lines.pop() ?? "";
    yield lines.filter((line) => line.startsWith("data:")).map((line) => line.slice("data:".length));
  }
}

/** Uses `fetch`, since `EventSource` hides heartbeats and statuses and cannot be slowed down. */
export const sse: Transport = async function* (attempt) {
  for await (const batch of dataIn(await openEvents(attempt), attempt.signal))
    yield batch.map((data) => JSON.parse(data));
};
