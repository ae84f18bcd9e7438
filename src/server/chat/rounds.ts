// A round is the calls that a run waits for at one time. The upstream takes their answers only all together.

import { lookup, parseJson } from "../../base/json.ts";
import { hasCode } from "../../client/errors.ts";
import { isTerminal, TERMINAL_STATUSES } from "../../events/kinds.ts";
import { needsApproval } from "../../events/tool-calls.ts";
import type { TranscriptRun } from "../../events/transcript.ts";
import type { Answers, ToolCall } from "../../events/types.ts";
import type { Relay } from "../relay.ts";
import type { ToolOutputs } from "../types.ts";
import { digestOf } from "./digest.ts";
import { Refusal } from "./refusal.ts";
import type { Replies } from "./requests.ts";
import type { ChatOptions } from "./types.ts";

/** The event with which one request takes a round's tools for itself. */
export const CLAIM = "app.relay.tools";

const TURNING_POINTS = ["requires_action", ...TERMINAL_STATUSES].map((status) => `run.${status}`);

/** The round is over: it was answered, cancelled or replaced. */
const OVERTAKEN = ["no_run", "run_active", "run_cancelled", "outputs_mismatch", "stream_deleted"];

interface Waiting {
  call: ToolCall;
  /** Its id in the chat formats, which add `~2`, `~3` and so on if the run has used the upstream's id before. */
  key: string;
  needs: "approval" | "browser" | "backend";
}

export interface Round {
  id: string;
  run: TranscriptRun;
  calls: Waiting[];
}

const noSuchRound = (): Refusal => new Refusal(409, "no_run", "No run is waiting for these answers.");

/** Answers the rounds of one stream, with the backend's tools and the page's replies. */
export class Rounds {
  readonly #relay: Relay;
  readonly #stream: string;
  readonly #options: ChatOptions & Required<Pick<ChatOptions, "onError">>;

  constructor(relay: Relay, stream: string, options: ChatOptions & Required<Pick<ChatOptions, "onError">>) {
    this.#relay = relay;
    this.#stream = stream;
    this.#options = options;
  }

  /** Runs the backend's tools until the run ends or waits for the page. `answered` may still look as if it waited. */
  async attend(answered?: Round): Promise<void> {
    while (this.#options.tools) {
      const { round, isActive, cursor } = await this.#look();
      if (!isActive) return;
      if (round && round.id !== answered?.id) {
        if (round.calls.some(({ needs }) => needs !== "backend")) return;
        await this.#answer(round, {}, (answers) => this.#relay.toolOutputs(this.#stream, answers)).catch((error) => {
          if (!hasCode(error, ...OVERTAKEN)) throw error;
        });
      }
      for await (const event of this.#relay.subscribe(this.#stream, { after: cursor, kinds: TURNING_POINTS })) {
        if (event.kind !== "relay.error") break;
      }
    }
  }

  /** Takes from the replies only what the waiting calls ask of the page. */
  async reply(replies: Replies, send: (answers: ToolOutputs) => Promise<Response>): Promise<[Response, Round]> {
    const { round } = await this.#look();
    if (!round || (replies.runId ?? round.run.id) !== round.run.id) throw noSuchRound();
    const given: Answers = { outputs: [], approvals: [] };
    for (const { call, key, needs } of round.calls) {
      const toolCallId = call.id ?? "";
      const approve = replies.approvals.get(key);
      // `useChat` knows a call by the upstream's id, and AG-UI by its key.
      const output = replies.outputs.get(replies.runId ? toolCallId : key);
      if (needs === "approval" && approve !== undefined) given.approvals.push({ toolCallId, approve });
      else if (needs === "browser" && output !== undefined) given.outputs.push({ toolCallId, output });
      else if (needs !== "backend") throw noSuchRound();
    }
    if (given.outputs.length + given.approvals.length === 0) throw noSuchRound();
    return [await this.#answer(round, given, send), round];
  }

  async #answer<T>(round: Round, given: Partial<Answers>, send: (answers: ToolOutputs) => Promise<T>): Promise<T> {
    const own = round.calls.filter(({ needs }) => needs === "backend");
    if (own.length === 0) return send({ ...given, share: true });
    await this.#claim(round);
    const outputs = await Promise.all(
      own.map(async ({ call }) => ({ toolCallId: call.id ?? "", output: await this.#outputOf(call, round.run) })),
    );
    // While the tools ran, another run may have come to wait for calls with the same ids.
    if ((await this.#look()).round?.id !== round.id) throw noSuchRound();
    try {
      return await send({ ...given, outputs: [...outputs, ...(given.outputs ?? [])], share: this.#options.share });
    } catch (error) {
      // Nobody else will answer a round that is claimed.
      if (!hasCode(error, ...OVERTAKEN)) await this.#relay.cancel(this.#stream).catch(this.#options.onError);
      throw error;
    }
  }

  /** The relay takes one request under a key, so it can choose among backends that share no storage. */
  async #claim({ id }: Round): Promise<void> {
    const claim = { kind: CLAIM, data: { claim: crypto.randomUUID() } } as const;
    await this.#relay.publish(this.#stream, claim, { idempotencyKey: `tools ${id}` }).catch((error) => {
      throw hasCode(error, "idempotency_mismatch") ? noSuchRound() : error;
    });
  }

  /** A failure becomes an output, so that the agent can go on. Its details may be secret, and outputs may be shown. */
  async #outputOf(call: ToolCall, run: TranscriptRun): Promise<unknown> {
    const tool = lookup(this.#options.tools ?? {}, call.name);
    if (!tool) return { error: `There is no tool named ${JSON.stringify(call.name ?? call.type)}.` };
    const text = call.arguments || "{}";
    const { value, fault } = parseJson(text);
    if (fault && call.type === "function") return { error: "The arguments are not valid JSON." };
    try {
      const context = { stream: this.#stream, userId: run.input?.at(-1)?.userId, call };
      return JSON.parse(JSON.stringify((await tool((fault ? text : value) as never, context)) ?? null));
    } catch (error) {
      this.#options.onError(error);
      return { error: "The tool failed." };
    }
  }

  async #look(): Promise<{ round?: Round; isActive: boolean; cursor: string }> {
    const kinds = ["user.message", "run.*", "step.*"];
    const { runs, cursor } = await this.#relay.transcript(this.#stream, { kinds, limit: 1 });
    const run = runs.findLast(({ id }) => id);
    if (run && !isTerminal(`run.${run.status}`)) return { round: await this.#roundOf(run), isActive: true, cursor };
    // A message without a run either waits for the upstream's first event, or was only published.
    const isActive = runs.at(-1) !== run && (await this.#relay.status(this.#stream)).upstream.state !== "idle";
    return { isActive, cursor };
  }

  async #roundOf(run: TranscriptRun): Promise<Round | undefined> {
    const { action, parts } = run;
    if (!action?.toolCalls.length) return undefined;
    const calls = action.toolCalls.map((call): Waiting => {
      const uses = parts.filter((part) => part.type === "tool" && part.call.id === call.id).length;
      const runner = this.#options.browserTools?.includes(call.name ?? "") ? "browser" : "backend";
      return {
        call,
        key: `${call.id}${uses > 1 ? `~${uses}` : ""}`,
        needs: needsApproval(action, call) ? "approval" : runner,
      };
    });
    return { id: await digestOf([run.id, ...calls.map(({ key }) => key)].join("\n")), run, calls };
  }
}
