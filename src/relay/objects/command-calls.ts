// A command as it crosses from the Worker to its Hub: who gave it, and its body as it came.

import { type Outcome, RelayError } from "../../base/errors.ts";
import { toBytes } from "../../base/text.ts";
import { parseBody, TOOL_OUTPUTS } from "../runs/command-bodies.ts";
import { fingerprintOf, type IdempotencyKey } from "../runs/receipts.ts";
import type { SubmittedAnswers } from "../runs/requests.ts";

export interface CommandCall {
  name: "runs" | "tool-outputs" | "publish" | "round" | "claim" | "queue" | "queue/fail" | "notes" | "notes/change";
  /** Its Idempotency-Key. */
  key: string;
  /** The caller has the API key, and not only a token. */
  hasKey: boolean;
  /** The caller may read the waiting run's calls. */
  seesCalls: boolean;
}

export type CommandBody = Uint8Array | ReadableStream<Uint8Array> | null;

/**
 * `value` is the cursor after which the command's events come, or the JSON of its answer if it logs nothing.
 * `continues` is the waiting run that it continues.
 */
export type CommandResult = Outcome<string> & { continues?: string };

export async function onceOf({ key }: CommandCall, parsed: object): Promise<IdempotencyKey> {
  return { key, fingerprint: await fingerprintOf(toBytes(JSON.stringify(parsed))) };
}

export async function parseAnswers(call: CommandCall, body: CommandBody): Promise<SubmittedAnswers> {
  const answers = await parseBody(body, TOOL_OUTPUTS);
  if (!call.hasKey && (answers.outputs.length || answers.share || answers.ask)) {
    throw new RelayError("forbidden", "A token can send only approvals. Outputs need the API key.");
  }
  if (answers.ask && !answers.round) throw new RelayError("bad_request", "ask: it needs `round`, from GET /round.");
  return answers;
}
