// Runs the backend's tools for a round, which is the calls that a run waits for at one time. Any number of requests
// may see the same round, so each claims a call at the relay before it runs it, and the relay grants a claim once.
// A claim is renewed while its tool runs, which tells the other requests that this backend is alive.

import { lookup, obj, parseJson } from "../../base/json.ts";
import { hasCode } from "../../client/errors.ts";
import type { RoundCall, WaitingRound } from "../../events/round.ts";
import type { TranscriptRun } from "../../events/transcript.ts";
import type { ToolCall } from "../../events/types.ts";
import type { Relay } from "../relay.ts";
import { PATIENTLY, retried } from "../retried.ts";
import type { ToolOutputs } from "../types.ts";
import type { ChatSettings } from "./options.ts";
import { waitsForPage } from "./replies.ts";
import type { ToolContext, ToolWithOptions } from "./types.ts";

const RENEW_MS = 5000;

/** A claim that is not renewed for so long belongs to a backend that has stopped. */
const ABANDONED_MS = 4 * RENEW_MS;

/** How many failed tries of one message are searched for results. */
const TRIES_SEARCHED = 8;

/** The round or the call is over: it was answered, cancelled or replaced. */
const OVERTAKEN = ["no_run", "run_active", "run_cancelled", "outputs_mismatch", "stream_deleted"];

type ToolResult = { output: unknown; isError?: true };

/** A failure becomes an output, so that the agent can go on. */
const failure = (error: string): ToolResult => ({ output: { error }, isError: true });

export class ToolRunner {
  readonly #relay: Relay;
  readonly #stream: string;
  readonly #settings: ChatSettings;
  readonly #claimant = crypto.randomUUID();
  #earlier: { runId: string; calls: ToolCall[] } | undefined;

  constructor(relay: Relay, stream: string, settings: ChatSettings) {
    this.#relay = relay;
    this.#stream = stream;
    this.#settings = settings;
  }

  /** The page answers first, so that it is reading a response when the backend's tools run or ask for approval. */
  isDue(round: WaitingRound): boolean {
    if (!this.#settings.tools || waitsForPage(round, this.#settings)) return false;
    return round.calls.some(({ needs }) => needs === "output");
  }

  /** Moves a round on that has been as it is for `unchangedMs`, and gives the milliseconds until it is worth a look. */
  async advance(round: WaitingRound, unchangedMs: number): Promise<number> {
    const open = round.calls.filter(({ needs }) => needs === "output");
    const unclaimed = open.filter(({ claimedAt }) => claimedAt === undefined);
    const gates = await Promise.all(unclaimed.map((call) => this.#needsApproval(call, round)));
    const ready = unclaimed.filter((_, index) => !gates[index]);
    const claimed = open.filter(({ claimedAt }) => claimedAt !== undefined);

    if (ready.length > 0) await this.#run(round, ready).catch(ignoreOvertaken);
    // `useChat` sends no approval while another call lacks its result, so asking comes last.
    else if (claimed.length === 0) await this.#send(round, { ask: idsOf(unclaimed) }).catch(ignoreOvertaken);
    else if (unchangedMs >= ABANDONED_MS) await this.#giveUp(round, claimed).catch(ignoreOvertaken);
    else return ABANDONED_MS - unchangedMs;
    return 0;
  }

  async #run(round: WaitingRound, ready: RoundCall[]): Promise<void> {
    const claim = (calls: RoundCall[]): ReturnType<Relay["claim"]> =>
      this.#relay.claim(this.#stream, { round: round.id, toolCallIds: idsOf(calls), claimant: this.#claimant });
    const earlier = await this.#earlierCalls(round);
    const { toolCallIds } = await retried(() => claim(ready), PATIENTLY);
    const running = new Set(ready.filter(({ id }) => toolCallIds.includes(id)));
    const renewal = setInterval(() => claim([...running]).catch(() => {}), RENEW_MS);
    const answer = async (call: RoundCall): Promise<void> => {
      const result = takeResult(earlier, call) ?? (await this.#resultOf(call, round));
      await this.#deliver(round, call, result).finally(() => running.delete(call));
    };
    await Promise.all([...running].map(answer)).finally(() => clearInterval(renewal));
  }

  /** Nobody else will answer a call that is claimed, so a result that cannot be sent must not leave the run waiting. */
  async #deliver(round: WaitingRound, { id: toolCallId, name }: RoundCall, result: ToolResult): Promise<void> {
    try {
      await this.#send(round, { outputs: [{ toolCallId, ...result }] });
    } catch (cause) {
      this.#settings.onError(new Error(`The tool "${name}" ran, but its result was not taken.`, { cause }));
      if (hasCode(cause, "not_continuable")) await this.#relay.cancel(this.#stream);
      if (!hasCode(cause, "body_too_large", "bad_request")) return;
      const instead = failure("The tool ran, but its result is too large to send.");
      await this.#send(round, { outputs: [{ toolCallId, ...instead }] });
    }
  }

  /** Such a tool may have done its work, so it is never run again. */
  async #giveUp(round: WaitingRound, calls: RoundCall[]): Promise<void> {
    const result = failure("The tool was interrupted. It may or may not have taken effect.");
    await this.#send(round, { outputs: idsOf(calls).map((toolCallId) => ({ toolCallId, ...result })) });
  }

  /** The relay stores the answers before it sends them on, and tries again by itself if the upstream is busy. */
  async #send({ id }: WaitingRound, answers: ToolOutputs): Promise<void> {
    const body = { ...answers, round: id, share: this.#settings.share };
    const idempotencyKey = crypto.randomUUID();
    await retried(() => this.#relay.toolOutputs(this.#stream, body, { idempotencyKey }), PATIENTLY);
  }

  /** A function that throws has not waived the approval. */
  async #needsApproval(call: RoundCall, round: WaitingRound): Promise<boolean> {
    const { needsApproval } = this.#toolOf(call) ?? {};
    const input = inputOf(call);
    if (call.approved || !input) return false;
    if (typeof needsApproval !== "function") return Boolean(needsApproval);
    try {
      return Boolean(await needsApproval(input.value as never, this.#contextOf(call, round)));
    } catch (error) {
      this.#settings.onError(error);
      return true;
    }
  }

  /** What a tool throws may be secret, and outputs may be shown. */
  async #resultOf(call: RoundCall, round: WaitingRound): Promise<ToolResult> {
    const tool = this.#toolOf(call);
    if (!tool) return failure(`There is no tool named ${JSON.stringify(call.name ?? call.type)}.`);
    const input = inputOf(call);
    if (!input) return failure("The arguments are not valid JSON.");
    try {
      const output = await tool.run(input.value as never, this.#contextOf(call, round));
      return { output: JSON.parse(JSON.stringify(output ?? null)) };
    } catch (error) {
      this.#settings.onError(error);
      return failure("The tool failed.");
    }
  }

  #toolOf({ name }: ToolCall): ToolWithOptions | undefined {
    const tool = lookup(this.#settings.tools ?? {}, name);
    return typeof tool === "function" ? { run: tool } : tool;
  }

  #contextOf({ key: _key, needs: _needs, ...call }: RoundCall, { userId }: WaitingRound): ToolContext {
    return { stream: this.#stream, userId, call };
  }

  /** If the run is a new try at an answer that failed, the calls that the failed tries have already carried out. */
  async #earlierCalls({ runId }: WaitingRound): Promise<ToolCall[]> {
    if (this.#earlier?.runId === runId) return this.#earlier.calls;
    const read = async (limit: number, kinds?: string[]): Promise<TranscriptRun[]> =>
      (await retried(() => this.#relay.transcript(this.#stream, { limit, kinds, unshared: true }), PATIENTLY)).runs;
    const [run] = await read(1, ["user.message", "run.*"]);
    const calls = run?.input?.at(-1)?.revises ? callsOfFailedTries(await read(TRIES_SEARCHED + 1)) : [];
    this.#earlier = { runId, calls };
    return calls;
  }
}

const idsOf = (calls: RoundCall[]): string[] => calls.map(({ id }) => id);

function ignoreOvertaken(error: unknown): void {
  if (!hasCode(error, ...OVERTAKEN)) throw error;
}

/** A function's arguments have to be JSON. Other kinds of tools may take plain text. */
function inputOf({ type, arguments: given }: ToolCall): { value: unknown } | undefined {
  const { value, fault } = parseJson(given || "{}");
  if (!fault) return { value };
  return type === "function" ? undefined : { value: given };
}

function callsOfFailedTries(runs: TranscriptRun[]): ToolCall[] {
  const questionOf = (run?: TranscriptRun): string => `${run?.input?.at(-1)?.id} ${run?.input?.at(-1)?.text}`;
  const earlier = runs.slice(0, -1);
  const start = earlier.findLastIndex((run) => run.status !== "failed" || questionOf(run) !== questionOf(runs.at(-1)));
  return earlier
    .slice(start + 1)
    .flatMap(({ parts }) => parts.flatMap((part) => (part.type === "tool" ? [part.call] : [])))
    .filter(({ output, details, approved }) => output !== undefined && approved !== false && !obj(details).isError);
}

/** Removes the same call from `earlier`, if it is there, and gives its result. */
function takeResult(earlier: ToolCall[], call: ToolCall): ToolResult | undefined {
  const signatureOf = (each: ToolCall): string => JSON.stringify([each.name, inputOf(each)]);
  const at = earlier.findIndex((each) => signatureOf(each) === signatureOf(call));
  return at < 0 ? undefined : { output: earlier.splice(at, 1)[0]?.output };
}
