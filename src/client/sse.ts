import { ClientError } from "./errors.ts";
import { request } from "./request.ts";
import type { Attempt, Transport } from "./types.ts";

/** Without `Accept: text/event-stream`, the relay refuses with a status and an error, which say more. */
export async function openEvents({ urlOf, token, signal }: Attempt): Promise<ReadableStream<Uint8Array>> {
  const url = urlOf("events");
  const { headers, body } = await request(url, token, { signal });
  if (body && headers.get("Content-Type")?.startsWith("text/event-stream")) return body;
  throw new ClientError("bad_response", `${url.origin}${url.pathname} is not an event stream. Check \`url\`.`);
}

/**
 * Uses `fetch`, since `EventSource` hides heartbeats and statuses and cannot be slowed down. The relay writes each
 * event as one `data:` line that repeats the id, so a general SSE parser would only add weight.
 */
export const sse: Transport = async function* (attempt) {
  const reader = (await openEvents(attempt)).getReader();
  const decoder = new TextDecoder();
  let unfinished = "";
  for (let chunk = await reader.read(); !chunk.done; chunk = await reader.read()) {
    const lines = decoder.decode(chunk.value, { stream: true }).split("\n");
    lines[0] = unfinished + lines[0];
    unfinished = lines.pop() ?? "";
    yield lines.filter((line) => line.startsWith("data:")).map((line) => JSON.parse(line.slice("data:".length)));
  }
};
