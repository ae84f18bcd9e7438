// Hands a request to its stream's Hub as a command, with the body unread.

import { unwrap } from "../../base/errors.ts";
import { allows } from "../../events/filter.ts";
import type { CommandCall, CommandResult } from "../objects/command-calls.ts";
import { bodyToSend, sendCommand } from "../objects/command-sending.ts";
import { hubOf } from "../objects/env.ts";
import { hasKey } from "./auth.ts";
import { idempotencyKeyOf } from "./idempotency.ts";
import type { RelayContext } from "./operation.ts";
import { withRetry } from "./retry.ts";

function callOf(c: RelayContext, name: CommandCall["name"]): CommandCall {
  const isKey = hasKey(c);
  const { ceiling } = c.var.rights;
  // The runtime retries some calls by itself, so a request without a key gets one of its own.
  const key = idempotencyKeyOf(c) ?? crypto.randomUUID();
  return {
    name,
    // A header's value holds no line break, so a browser cannot take a key that the backend will use.
    key: isKey ? key : `token\n${key}`,
    hasKey: isKey,
    seesCalls: !ceiling || allows(ceiling, "run.requires_action"),
  };
}

export async function deliver(c: RelayContext, stream: string, name: CommandCall["name"]): Promise<CommandResult> {
  const call = callOf(c, name);
  const body = await bodyToSend(c.req.raw);
  const send = (): Promise<CommandResult> => sendCommand(hubOf(c.env, stream), call, body);
  return body instanceof ReadableStream ? send() : withRetry(send);
}

export const answerJson = (c: RelayContext, result: CommandResult): Response =>
  c.body(unwrap(result), 200, { "content-type": "application/json", "cache-control": "no-store" });
