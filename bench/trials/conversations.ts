// What a chat app costs as its conversations grow.

import { setTimeout as sleep } from "node:timers/promises";
import {
  type ChatApp,
  CONTEXT_TURNS,
  type Conversation,
  type StoredBytes,
  type UiMessage,
} from "../systems/chat-apps.ts";
import { WORD_BYTES } from "../systems/model.ts";
import { cpuWatch, settle } from "../usage.ts";
import { AFTERMATH_MS, BILLED_RUN } from "./billed-run.ts";
import { type ChatTrial, median, medianOf, timeOf, until } from "./trial.ts";

const LOADS = { warm: 11, cold: 3 };
const TURNS_TIMED = 9;
const ANSWER_DELTAS = 1000;

async function talk(conversation: Conversation, turns: number): Promise<void> {
  for (let turn = 0; turn < turns; turn++) await conversation.send();
}

/** The questions, and the answers that have all their text. */
const wholeAmong = (messages: UiMessage[], deltas: number): number =>
  messages.filter(({ role, parts }) => role === "user" || parts.at(-1)?.text?.length === deltas * WORD_BYTES).length;

const lossOf = (kept: number, turns: number): string | undefined =>
  kept === 2 * turns ? undefined : `${kept} whole messages are left of ${2 * turns}`;

/** From sending a message to the model's being asked. */
async function timeToAsk({ model, workerd }: ChatApp, conversation: Conversation): Promise<number> {
  await settle(workerd.pid);
  const start = performance.now();
  await conversation.send();
  return model.askedAt - start;
}

export function longConversation(turns: number, deltas: number): ChatTrial {
  return async ({ system, profile }) => {
    await using app = await system.start(deltas, { profile });
    const [conversation, empty] = [await app.open(), await app.open()];
    await talk(conversation, turns - TURNS_TIMED);
    const firstTurns: number[] = [];
    const lastTurns: number[] = [];
    while (lastTurns.length < TURNS_TIMED) {
      firstTurns.push(await timeToAsk(app, await app.open()));
      lastTurns.push(await timeToAsk(app, conversation));
    }
    await settle(app.workerd.pid);
    const messages = wholeAmong(await conversation.load(), deltas);
    await app.inspector?.startProfile();
    const warmLoadMs = await medianOf(LOADS.warm, () => timeOf(() => conversation.load()));
    const cpuProfile = await app.inspector?.stopProfile();
    const coldLoadMs = await medianOf(LOADS.cold, async () => {
      await app.workerd.restart();
      // Starting a process has a scenario of its own.
      await empty.load();
      return timeOf(() => conversation.load());
    });
    const figures = {
      warmLoadMs,
      coldLoadMs,
      firstTurnMs: median(firstTurns),
      lastTurnMs: median(lastTurns),
    };
    return { figures, problem: lossOf(messages, turns), profile: cpuProfile };
  };
}

/** A conversation and one that is ten times as long. Their loads take turns in one process. */
export function tenfoldConversation(turns: number): ChatTrial {
  return async ({ system }) => {
    await using app = await system.start(ANSWER_DELTAS, { inspector: true });
    const [short, long] = [await app.open(), await app.open()];
    await talk(short, turns);
    const whileTalking = await app.inspector?.peakHeap(talk(long, 10 * turns), 5000);
    const shortLoads: number[] = [];
    const longLoads: number[] = [];
    while (shortLoads.length < 3 * LOADS.warm) {
      shortLoads.push(await timeOf(() => short.load(CONTEXT_TURNS)));
      longLoads.push(await timeOf(() => long.load(CONTEXT_TURNS)));
    }
    const loading = long.load();
    const whileLoading = await app.inspector?.peakHeap(loading, 20);
    const messages = wholeAmong(await loading, ANSWER_DELTAS);
    const heapMb = Math.max(whileTalking ?? 0, whileLoading ?? 0);
    const figures = { messages, shortLastMs: median(shortLoads), longLastMs: median(longLoads), heapMb };
    return { figures, problem: lossOf(messages, 10 * turns) };
  };
}

/** The rows of a conversation's second answer, which comes at a model's pace. */
export const answerRows: ChatTrial = async ({ system }) => {
  await using app = await system.start(BILLED_RUN.events);
  const conversation = await app.open();
  await conversation.send();
  await sleep(AFTERMATH_MS);
  const before = await app.meter();
  app.model.perSecond = BILLED_RUN.perSecond;
  await conversation.send();
  await sleep(AFTERMATH_MS);
  return { figures: { rows: (await app.meter()).rows - before.rows } };
};

/** What is left of a conversation once its single events have expired, and the bytes of each turn but the first. */
export function keptOf(turns: number): ChatTrial {
  return async ({ system }) => {
    await using app = await system.start(ANSWER_DELTAS, { vars: { RETAIN_SECONDS: 3 } });
    const conversation = await app.open();
    async function sizeAfter(more: number): Promise<StoredBytes> {
      await talk(conversation, more);
      await until("the events to expire", async () => !(await conversation.singleEvents?.()));
      await sleep(AFTERMATH_MS);
      return conversation.storedBytes();
    }
    const before = await sizeAfter(1);
    const after = await sizeAfter(turns - 1);
    const kbPerTurn = (name: keyof StoredBytes): number => (after[name] - before[name]) / (turns - 1) / 1000;
    const messages = wholeAmong(await conversation.load(), ANSWER_DELTAS);
    const figures = { messages, keptKb: kbPerTurn("values"), databaseKb: kbPerTurn("database") };
    return { figures, problem: lossOf(messages, turns) };
  };
}

/** One run in which the backend answers so many rounds of one call. */
export function toolRounds(rounds: number): ChatTrial {
  return async ({ system, profile }) => {
    await using app = await system.start(10, { profile });
    const { pid } = app.workerd;
    async function play(calls: number): Promise<void> {
      app.model.callsLeft = calls;
      await (await app.open()).send();
      if (app.model.callsLeft > 0) throw new Error(`the run ended ${app.model.callsLeft} rounds early`);
      await settle(pid);
    }
    await play(100);
    await app.inspector?.startProfile();
    const [before, used] = [await app.meter(), cpuWatch(pid)];
    await play(rounds);
    const [cpuMs, after] = [used(), await app.meter()];
    const figures = { cpuMs, writtenKb: (after.bytes - before.bytes) / 1000, rows: after.rows - before.rows };
    return { figures, profile: await app.inspector?.stopProfile() };
  };
}
