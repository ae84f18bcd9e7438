// The relay with resuming broken on purpose: SSE starts one event too early, and a WebSocket one too late.
import { eventId, parseCursor } from "../../src/events/cursor.ts";
import relay from "../support/worker.ts";

export { Edge, Hub } from "../support/worker.ts";

function shift(text: string, by: number): string {
  const cursor = parseCursor(text);
  return cursor?.seq ? eventId(cursor.epoch, cursor.seq + by) : text;
}

export default {
  fetch(request: Request, env: object, context: ExecutionContext) {
    const url = new URL(request.url);
    const [after, lastEventId] = [url.searchParams.get("after"), request.headers.get("last-event-id")];
    if (after && url.pathname.endsWith("/ws")) url.searchParams.set("after", shift(after, 1));
    const broken = new Request(url, request);
    if (lastEventId) broken.headers.set("last-event-id", shift(lastEventId, -1));
    return relay.fetch(broken, env, context);
  },
};
