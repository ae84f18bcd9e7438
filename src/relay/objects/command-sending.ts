// How the Worker gets a command to its Hub without spending CPU time on the body.

import { messageOf, RelayError } from "../../base/errors.ts";
import { toPortable } from "../../base/json.ts";
import { KiB } from "../../base/limits.ts";
import { joinBytes } from "../../base/text.ts";
import { EVENTS, parseBody, RUN, toPublications } from "../runs/command-bodies.ts";
import { type CommandBody, type CommandCall, type CommandResult, onceOf, parseAnswers } from "./command-calls.ts";
import type { Hub } from "./hub.ts";

/** A body up to this size is held, so that it can be sent again to a Hub that was restarting. */
const HELD_BYTES = 512 * KiB;
/** One of unknown length has to be read chunk by chunk, which costs far more. */
const HELD_CHUNKED_BYTES = 128 * KiB;

export async function bodyToSend(request: Request): Promise<CommandBody> {
  const { body, headers } = request;
  if (!body) return null;
  if (headers.has("content-length")) return Number(headers.get("content-length")) > HELD_BYTES ? body : request.bytes();
  const reader = body.getReader();
  const chunks: Uint8Array[] = [];
  for (let length = 0; length <= HELD_CHUNKED_BYTES; ) {
    const { value: chunk } = await reader.read();
    if (!chunk) return joinBytes(chunks);
    chunks.push(chunk);
    length += chunk.length;
  }
  reader.releaseLock();
  return joined(joinBytes(chunks), body);
}

/** The runtime pipes the rest without running any code. If that fails, the Hub's read of it does. */
function joined(start: Uint8Array, rest: ReadableStream<Uint8Array>): ReadableStream<Uint8Array> {
  const { readable, writable } = new IdentityTransformStream();
  const pipe = async (): Promise<void> => {
    const writer = writable.getWriter();
    await writer.write(start);
    writer.releaseLock();
    await rest.pipeTo(writable);
  };
  pipe().catch(() => {});
  return readable;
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
