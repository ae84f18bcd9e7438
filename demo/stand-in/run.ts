import { setImmediate, setTimeout as sleep } from "node:timers/promises";
import type { Json } from "../../src/base/json.ts";
import { isTerminal } from "../../src/events/kinds.ts";
import { type FunctionCall, fragments, type McpCall, type Script, type Token, tokensOf } from "./script.ts";
import * as wire from "./wire.ts";

export interface Timing {
  /** The mean pause between deltas, with longer ones before a step. About 30 looks like a model; 0 is unpaced. */
  paceMs: number;
  /** How long a run may take before it expires. */
  lifeSeconds: number;
}

export type Listener = (event: string, data: string) => void;

/** For each call's id, its output or whether it is approved. */
export type Answers = Map<unknown, unknown>;

type Ending = "completed" | "failed" | "cancelled" | "expired";

const PROMPT_TOKENS = 412;
const THINKING_BEATS = 12;

/** Plays a script. The run goes on whether or not anyone listens, and its state can be read at any time. */
export class Run {
  readonly state: wire.Resource;
  readonly steps: wire.Resource[] = [];
  readonly messages: wire.Resource[] = [];
  /** The response that is streaming this run, if there is one. */
  listener?: Listener;
  waiting?: { approval: boolean; ids: string[]; resume: (answers: Answers) => void };

  readonly #script: Script;
  readonly #timing: Timing;
  readonly #stop = new AbortController();
  #draft = { text: "", annotations: [] as Json[] };
  #tokens = 0;
  #answers: unknown[] = [];

  constructor(assistantId: string, threadId: string, script: Script, timing: Timing) {
    this.state = wire.newRun(assistantId, threadId, script, timing.lifeSeconds);
    this.#script = script;
    this.#timing = timing;
  }

  get ended(): boolean {
    return isTerminal(`run.${this.state.status}`);
  }

  async play(): Promise<void> {
    const { signal } = this.#stop;
    const expiry = setTimeout(() => this.#stop.abort("expired"), this.#timing.lifeSeconds * 1000).unref();
    try {
      this.#emit("thread.run.created", this.state);
      await this.#takeUp();
      const turns = [...this.#script];
      for (let turn = turns.shift(); turn; turn = turns.shift()) {
        if ("react" in turn) {
          turns.unshift(...turn.react(this.#answers));
          continue;
        }
        await this.#pause(THINKING_BEATS);
        if ("fail" in turn) return this.#end("failed", turn.fail);
        await ("say" in turn ? this.#say(tokensOf(turn.say)) : this.#call("call" in turn ? turn.call : turn.approve));
      }
      this.#end("completed");
    } catch (error) {
      if (!signal.aborted) throw error;
      this.#end(signal.reason);
    } finally {
      clearTimeout(expiry);
    }
  }

  cancel(): void {
    this.#move(this.state, "cancelling", { required_action: null });
    this.#stop.abort("cancelled");
  }

  async #takeUp(): Promise<void> {
    this.#move(this.state, "queued");
    await this.#pause(3);
    this.#move(this.state, "in_progress", { started_at: wire.now() });
  }

  async #say(tokens: Token[]): Promise<void> {
    const message = wire.assistantMessage(this.state);
    const step = this.#open(this.steps, wire.newStep(this.state, "message_creation", { message_id: message.id }));
    this.#open(this.messages, message);
    const draft = { text: "", annotations: [] as Json[] };
    this.#draft = draft;
    for (const { text, source } of tokens) {
      await this.#pause();
      const cited = source && wire.citation(source, text, draft.text.length);
      const part = wire.textPart(text, cited && [{ index: draft.annotations.length, ...cited }]);
      this.#delta(message, { content: [{ index: 0, ...part }] });
      draft.text += text;
      if (cited) draft.annotations.push(cited);
    }
    this.#close(message, "completed", { content: [wire.textPart(draft.text, draft.annotations)] });
    this.#close(step, "completed", { usage: wire.usage(PROMPT_TOKENS, tokens.length) });
  }

  async #call(scripted: (FunctionCall | McpCall)[]): Promise<void> {
    const before = this.#tokens;
    const step = this.#open(this.steps, wire.newStep(this.state, "tool_calls", []));
    const details = (calls: Json[]): Json => ({ step_details: { type: "tool_calls", tool_calls: calls } });
    const calls = scripted.map((call, index) => ({ call, index, id: wire.newId("call") }));
    for (const { call, index, id } of calls) {
      this.#delta(step, details([{ index, ...wire.toolCall(id, call, { arguments: "", output: null }) }]));
      for (const fragment of fragments(JSON.stringify(call.arguments))) {
        await this.#pause();
        this.#delta(step, details([{ index, ...wire.callFields(call, { arguments: fragment }) }]));
      }
    }
    Object.assign(step, details(calls.map(({ call, id }) => wire.toolCall(id, call, { output: null }))));

    const approval = scripted.some((call) => "server" in call);
    const type = approval ? "submit_tool_approval" : "submit_tool_outputs";
    const asked = { tool_calls: calls.map(({ call, id }) => wire.toolCall(id, call)) };
    this.#move(this.state, "requires_action", { required_action: { type, [type]: asked } });
    const answers = await this.#wait(approval, calls);
    this.#answers = calls.map(({ id }) => answers.get(id));

    const answered = calls.map(({ call, index, id }) => {
      if (!("server" in call)) return wire.toolCall(id, call, { output: answers.get(id) });
      const output = answers.get(id) ? call.output : "The call was not approved.";
      this.#delta(step, details([{ index, type: "mcp", output }]));
      return wire.toolCall(id, call, { output });
    });
    this.#close(step, "completed", { ...details(answered), usage: wire.usage(PROMPT_TOKENS, this.#tokens - before) });
    await this.#takeUp();
  }

  /** Ends the response and waits for the client's answers. */
  async #wait(approval: boolean, calls: { id: string }[]): Promise<Answers> {
    const { promise, resolve, reject } = Promise.withResolvers<Answers>();
    this.#stop.signal.onabort = reject;
    const resume = (answers: Answers): void => {
      Object.assign(this.state, { status: "queued", required_action: null });
      resolve(answers);
    };
    this.waiting = { approval, ids: calls.map(({ id }) => id), resume };
    this.#done();
    return promise.finally(() => {
      this.waiting = undefined;
    });
  }

  #end(status: Ending, error: Json | null = null): void {
    const [message, step] = [this.messages.at(-1), this.steps.at(-1)];
    if (message?.status === "in_progress") {
      const content = [wire.textPart(this.#draft.text, this.#draft.annotations)];
      this.#close(message, "incomplete", { content, incomplete_details: { reason: `run_${status}` } });
    }
    if (step?.status === "in_progress") this.#close(step, status);
    const usage = wire.usage(PROMPT_TOKENS * this.steps.length, this.#tokens);
    this.#close(this.state, status, { usage, last_error: error, required_action: null, expires_at: null });
    this.#done();
  }

  async #pause(beats = 1): Promise<void> {
    const { signal } = this.#stop;
    const ms = this.#timing.paceMs * beats * (0.5 + Math.random());
    await (ms ? sleep(ms, undefined, { signal }) : setImmediate(undefined, { signal }));
  }

  #open(list: wire.Resource[], item: wire.Resource): wire.Resource {
    list.push(item);
    this.#emit(`${item.object}.created`, item);
    this.#move(item, "in_progress");
    return item;
  }

  #close(item: wire.Resource, status: Ending | "incomplete", fields?: Json): void {
    this.#move(item, status, { [`${status}_at`]: wire.now(), ...fields });
  }

  #move(item: wire.Resource, status: string, fields?: Json): void {
    this.#emit(`${item.object}.${status}`, Object.assign(item, { status }, fields));
  }

  #delta({ id, object }: wire.Resource, delta: Json): void {
    this.#tokens++;
    this.#emit(`${object}.delta`, { id, object: `${object}.delta`, delta });
  }

  #emit(event: string, data: Json): void {
    this.listener?.(event, JSON.stringify(data));
  }

  #done(): void {
    this.listener?.("done", "[DONE]");
    this.listener = undefined;
  }
}
