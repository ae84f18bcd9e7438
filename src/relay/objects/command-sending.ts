// How the Worker gets a command to its Hub without spending CPU time on the body.

import { messageOf, RelayError } from "../../base/errors.ts";
import { toPortable } from "../../base/json.ts";
import { MiB } from "../../base/limits.ts";
import { EVENTS, parseBody, RUN, readJsonBytes, toPublications } from "../runs/command-bodies.ts";
import { type CommandBody, type CommandCall, type CommandResult, onceOf, parseAnswers } from "./command-calls.ts";
import type { Hub } from "./hub.ts";

/** A body up to this size is held, so that it can be sent again to a Hub that was restarting. */
const HELD_BYTES = MiB;

export async function bodyToSend({ body, headers }: Request): Promise<CommandBody> {
  return Number(headers.get("content-length")) > HELD_BYTES ? body : readJsonBytes(body);
}

export async function sendCommand(
  hub: DurableObjectStub<Hub>,
  call: CommandCall,
  body: CommandBody,
): Promise<CommandResult> {
  try {
    return await hub.command(call, body);
  } catch (error) {
    if (!/does not implement/.test(messageOf(error))) throw error;
    if (body instanceof ReadableStream) throw stillDeploying();
    return toEarlierRelease(hub, call, body);
  }
}

const stillDeploying = (): RelayError =>
  new RelayError("unavailable", "The stream still runs the release before this one. Try again in a few minutes.", {
    retryAfter: 10,
  });

/** For some minutes after a deploy, a busy Hub keeps its old code. It is given only what that code understands. */
async function toEarlierRelease(
  hub: DurableObjectStub<Hub>,
  call: CommandCall,
  body: CommandBody,
): Promise<CommandResult> {
  if (call.name === "runs") {
    const run = await parseBody(body, RUN);
    if (!run.ifBusy && !run.ifVersion) return hub.start(toPortable(run), await onceOf(call, run));
  } else if (call.name === "tool-outputs") {
    const answers = await parseAnswers(call, body);
    if (!answers.round) return hub.submit(toPortable(answers), await onceOf(call, answers));
  } else if (call.name === "publish") {
    const given = await parseBody(body, EVENTS);
    return hub.publish(toPortable(toPublications(given)), await onceOf(call, given));
  }
  throw stillDeploying();
}
