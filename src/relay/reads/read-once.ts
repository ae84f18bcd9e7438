import type { UserMessage } from "../../events/types.ts";
import type { Log } from "../log/log.ts";
import type { Position } from "./backlog.ts";
import { historyPage } from "./history.ts";
import type { AuthorizedRead } from "./subscription.ts";
import { type TranscriptRequest, transcriptPage } from "./transcript.ts";

/** A read that is answered with one JSON text, and leaves no connection open. */
export type ReadRequest =
  { type: "history"; subscription: AuthorizedRead; limit: number } | ({ type: "transcript" } & TranscriptRequest);

export const readOnce = (log: Log, position: Position, request: ReadRequest, queued: UserMessage[] = []): string =>
  request.type === "history"
    ? historyPage(log, position, request.subscription, request.limit)
    : transcriptPage(log, position, request, queued);
