// What one visitor's request can do in one conversation.

import type { ChatFormat } from "../../client/calls.ts";
import { hasCode } from "../../client/errors.ts";
import type { UserMessage } from "../../events/types.ts";
import type { Relay } from "../relay.ts";
import type { RunView } from "../types.ts";
import { type Attendance, Attendant } from "./attendant.ts";
import { unlistChat } from "./chat-list.ts";
import { authorsFrom } from "./history.ts";
import { lateAnswer } from "./late-answer.ts";
import type { ChatSettings } from "./options.ts";
import { Refusal } from "./refusal.ts";
import { answersFrom, noSuchRound } from "./replies.ts";
import type { MessageRequest, RepliesRequest } from "./requests.ts";
import { type Admitted, ifStill, type StartCondition, Turns } from "./turns.ts";

const accepted = (): Response => Response.json({}, { status: 202 });

export class ConversationHandler {
  readonly #relay: Relay;
  readonly #stream: string;
  readonly #settings: ChatSettings;
  readonly #turns: Turns;
  readonly #attendant: Attendant;

  constructor(relay: Relay, visitor: Admitted, settings: ChatSettings) {
    this.#relay = relay;
    this.#stream = visitor.stream;
    this.#settings = settings;
    this.#turns = new Turns(relay, visitor, settings);
    this.#attendant = new Attendant(relay, visitor.stream, settings, this.#turns);
  }

  async send(sent: MessageRequest): Promise<Response> {
    if (this.#settings.ifBusy === "interrupt") return this.#start(sent, { ifBusy: "interrupt" });
    const status = await this.#relay.round(this.#stream);
    const isNext = status.queue.length === 0 || sent.mayRevise;
    if (!isNext || !this.#attendant.isFree(status)) return this.#enqueue(sent);
    return this.#start(sent, ifStill(status)).catch((error) => {
      if (hasCode(error, "run_active")) return this.#enqueue(sent);
      throw error;
    });
  }

  async reply({ replies, format }: RepliesRequest): Promise<Response> {
    const { round } = await this.#relay.round(this.#stream);
    const answers = answersFrom(replies, round, this.#settings);
    const answered = this.#relay.toolOutputs(this.#stream, answers, this.#viewIn(format)).catch(async (error) => {
      if (hasCode(error, "not_continuable")) throw await this.#giveUpRun(error);
      // Another tab has answered first.
      throw hasCode(error, "outputs_mismatch") ? noSuchRound() : error;
    });
    // The answers may be stored even if this request does not hear so.
    return this.#turns.whileListing(answered.finally(() => this.#attend()));
  }

  async resume(format: ChatFormat, after: string | undefined): Promise<Response> {
    const response = await this.#relay.resume(this.#stream, { ...this.#viewIn(format), after });
    // The request that started the run may be gone.
    if (response.body) this.#attend();
    return response;
  }

  async queued(): Promise<UserMessage[]> {
    const { queue } = await this.#relay.round(this.#stream);
    if (queue.length > 0) this.#attend({ hasResponded: true });
    return queue.map(({ message }) => message);
  }

  /** A conversation in which others have written only leaves this user's list. */
  async delete(): Promise<void> {
    const { visitor } = this.#turns;
    const authors = this.#settings.stream ? await authorsFrom(this.#relay, this.#stream) : [visitor.userId];
    const isOwn = authors.length > 0 && authors.every((author) => author === visitor.userId);
    if (isOwn) await this.#relay.delete(this.#stream);
    await unlistChat(this.#relay, visitor);
  }

  async #start(sent: MessageRequest, condition: StartCondition): Promise<Response> {
    // A search grows with the conversation, so a page that calls a message new is believed, unless others could suffer.
    const needsSearch = sent.mayRevise || sent.isDetached || this.#settings.stream !== undefined;
    const isKnown = needsSearch && (await this.#turns.has(sent.message));
    if (isKnown && isRepeat(sent)) return accepted();
    const question = { body: sent.body, message: isKnown ? { ...sent.message, revises: true as const } : sent.message };
    const view = this.#viewIn(sent.format);
    const response = sent.isDetached
      ? await this.#turns.start(question, condition).then(accepted)
      : await this.#turns.start(question, condition, view);
    if (this.#settings.tools) this.#attend({ hasResponded: sent.isDetached });
    return response;
  }

  async #enqueue(sent: MessageRequest): Promise<Response> {
    const { message } = sent;
    if (await this.#turns.has(message)) {
      if (isRepeat(sent)) return accepted();
      // An edit that waited would replace answers that its author has not seen.
      throw new Refusal(409, "run_active", "An answer is being written. Stop it before you change a message.");
    }
    const after = await this.#turns.enqueue(sent);
    this.#attend({ ownId: message.id, hasResponded: sent.isDetached });
    if (sent.isDetached) return accepted();
    const view = { ...this.#viewIn(sent.format), after };
    return lateAnswer(this.#relay, { stream: this.#stream, id: message.id, view }, this.#settings.onError);
  }

  /** Only its answers could move the run on, and its upstream has no way to take them. */
  async #giveUpRun(cause: unknown): Promise<Refusal> {
    this.#settings.onError(cause);
    await this.#relay.cancel(this.#stream);
    return new Refusal(409, "not_continuable", "The agent cannot go on from this answer, so it was stopped.");
  }

  /** This work does not depend on the response, which ends when its tab is closed. */
  #attend(attendance?: Attendance): void {
    const { waitUntil = this.#relay.waitUntil, onError } = this.#settings;
    waitUntil(this.#attendant.attend(attendance).catch(onError));
  }

  #viewIn(format: ChatFormat): RunView {
    return { format, kinds: this.#settings.kinds, tools: this.#settings.browserTools, until: "run" };
  }
}

/** A page posts a message again if it has not heard that the first try arrived. */
const isRepeat = ({ isDetached, mayRevise }: MessageRequest): boolean => isDetached && !mayRevise;
