// What a task says. Each artifact and each of the agent's messages becomes one message of the run. An artifact grows by
// updates that append, is replaced by one that does not, and is repeated whole in every snapshot of the task.

import { id, isObject, type Json, list, obj, str } from "../../../base/json.ts";
import { appKind } from "../../../events/wire-names.ts";
import { warnOfUnplaced } from "../../normalize/plain.ts";
import { withPrivateBlanked } from "../../normalize/private.ts";
import type { RunBuilder } from "../../normalize/run-builder.ts";
import { isPrintOf, printOf, RestatedMessage, type SentMessage } from "../restated.ts";
import { readCall, readResult } from "./calls.ts";
import { ownOf } from "./state.ts";
import {
  fileIn,
  isFromAgent,
  isFromUser,
  isThought,
  markOf,
  partsOf,
  statusMessageOf,
  textIn,
  thoughtsIn,
} from "./wire.ts";

const MOST_ARTIFACTS = 256;

const isExtra = (part: Json): boolean => str(part.text) === undefined;

export function readArtifactUpdate({ artifact, append, lastChunk }: Json, builder: RunBuilder): void {
  const sent = sentOf(obj(artifact), builder);
  const parts = partsOf(obj(artifact));
  if (append === true) appendParts(parts, sent, builder);
  else replaceArtifact(parts, sent, builder);
  if (lastChunk === true) new RestatedMessage(builder, sent).close();
}

/** Sends what a snapshot has beyond the updates so far. The message of its status is left to the caller. */
export function readSnapshot(task: Json, builder: RunBuilder): void {
  for (const message of missedMessages(task, builder)) readMessage(message, builder, true);
  for (const artifact of artifactsOf(task, builder)) {
    restateArtifact(partsOf(artifact), sentOf(artifact, builder), builder);
  }
}

/** Notes the artifacts of a snapshot as sent, because they belong to a turn that the relay did not see. */
export function skipSnapshot(task: Json, builder: RunBuilder): void {
  for (const artifact of artifactsOf(task, builder)) {
    const parts = partsOf(artifact);
    const counts = { reasoned: thoughtsIn(parts).length, extras: parts.filter(isExtra).length };
    Object.assign(sentOf(artifact, builder), { text: printOf(textIn(parts)), ...counts });
  }
}

/** Nothing tells whether a message of a working task is progress or a piece of the answer, so each is shown. */
export function readMessage(message: Json, builder: RunBuilder, isWorking: boolean): void {
  const parts = partsOf(message);
  if (parts.length === 0 || !isFromAgent(message)) return;
  const own = ownOf(builder.response);
  const text = textIn(parts);
  const key = keyOf(message);
  if (own.message?.key !== key) {
    const isEcho = !isWorking && (isSaidInMessages(text, builder) || isSaidInArtifact(text, builder));
    own.message = { key, text: isEcho ? printOf(text) : undefined };
    if (isWorking) own.progress = printOf(text, own.progress);
  }
  restateParts(parts, own.message, builder);
  new RestatedMessage(builder, own.message).close();
}

export function closeArtifacts(builder: RunBuilder): void {
  for (const sent of ownOf(builder.response).artifacts ?? []) new RestatedMessage(builder, sent).close();
}

const keyOf = (message: Json): string => `message ${id(message.messageId) ?? ""}`;

const artifactsOf = (task: Json, { response }: RunBuilder): Json[] =>
  list(task.artifacts).slice(ownOf(response).olderArtifacts);

/** The messages in a task's history that follow both the user's last one and the last that was sent. */
function missedMessages(task: Json, { response }: RunBuilder): Json[] {
  const lastKey = ownOf(response).message?.key;
  const statusKey = keyOf(statusMessageOf(task));
  if (lastKey === statusKey) return [];
  const history = list(task.history);
  const known = history.findLastIndex((message) => isFromUser(message) || keyOf(message) === lastKey);
  return history.slice(known + 1).filter((message) => keyOf(message) !== statusKey);
}

function sentOf(artifact: Json, builder: RunBuilder): SentMessage {
  const own = ownOf(builder.response);
  const key = id(artifact.artifactId) ?? "artifact";
  own.artifacts ??= [];
  const known = own.artifacts.findLast((sent) => sent.key === key);
  if (known) return known;
  const oldest = own.artifacts.length >= MOST_ARTIFACTS && own.artifacts.shift();
  if (oldest) {
    new RestatedMessage(builder, oldest).close();
    own.olderArtifacts = (own.olderArtifacts ?? 0) + 1;
  }
  const sent = { key };
  own.artifacts.push(sent);
  return sent;
}

// Many agents give their answer twice: in messages and then as an artifact, or the other way round.

function isSaidInMessages(text: string, { response }: RunBuilder): boolean {
  const { message, progress } = ownOf(response);
  return progress !== undefined && (isPrintOf(message?.text, text) || isPrintOf(progress, text));
}

function isSaidInArtifact(text: string, builder: RunBuilder): boolean {
  const latest = ownOf(builder.response).artifacts?.at(-1);
  return latest !== undefined && new RestatedMessage(builder, latest).hasSaid(text);
}

/** Files and data have no identity, so those of an update that holds nothing else are taken as new ones. */
function replaceArtifact(parts: Json[], sent: SentMessage, builder: RunBuilder): void {
  if (parts.every(isExtra)) sent.extras = undefined;
  restateArtifact(parts, sent, builder);
}

function restateArtifact(parts: Json[], sent: SentMessage, builder: RunBuilder): void {
  const text = textIn(parts);
  const isBlank = new RestatedMessage(builder, sent).hasSaid("");
  if (isBlank && isSaidInMessages(text, builder)) sent.text = printOf(text);
  restateParts(parts, sent, builder);
}

function restateParts(parts: Json[], sent: SentMessage, builder: RunBuilder): void {
  const message = new RestatedMessage(builder, sent);
  message.restate(textIn(parts), thoughtsIn(parts));
  for (const part of message.unsent(parts.filter(isExtra), true)) readExtra(part, message, builder);
}

function appendParts(parts: Json[], sent: SentMessage, builder: RunBuilder): void {
  const message = new RestatedMessage(builder, sent);
  for (const part of parts) {
    if (isExtra(part)) {
      message.unsent([part], false);
      readExtra(part, message, builder);
    } else if (isThought(part)) message.think(str(part.text));
    else message.say(str(part.text));
  }
}

function readExtra(part: Json, message: RestatedMessage, builder: RunBuilder): void {
  const file = fileIn(part);
  const data = dataIn(part, builder);
  if (file) message.attach({ index: 0, files: [file] });
  else if (markOf(part) === "function_call") readCall(obj(data), builder);
  else if (markOf(part) === "function_response") readResult(obj(data), builder);
  else if (data !== undefined) builder.steps.emit(appKind("data"), withPrivateBlanked(data));
  else warnOfUnplaced("part", part.kind ?? Object.keys(part)[0], builder.out);
}

/** Version 0.3 over REST nests a part's data once more. */
export function dataIn({ data }: Json, { response }: RunBuilder): unknown {
  return ownOf(response).legacy === "rest" && isObject(data) ? data.data : data;
}
