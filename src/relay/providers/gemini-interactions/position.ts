// How far an interaction has been read. A stream that is resumed after an `event_id` goes on from there. Without one,
// it starts again from the first step, and may put the input in front, which shifts every step's `index`. So steps
// are numbered here, in the order in which the model began them, and of each open one the received amount is counted.
// A replay then drops the steps that have stopped, and that amount of the open ones.
//
// All of this is written into the response's cursor, so that it is stored with each event.

import { perResponse } from "../../normalize/run-builder.ts";

/** Steps come one after another, or a few at once. This bounds the cursor of a stream that stops none. */
const MOST_OPEN = 64;

/** An amount that was received, and how much of it the current stream has brought again. */
class Received {
  total: number;
  #passed: number;

  constructor(total: number) {
    this.total = this.#passed = total;
  }

  get isBehind(): boolean {
    return this.#passed < this.total;
  }

  rewind(): void {
    this.#passed = 0;
  }

  /** Counts the next piece. Gives how much of its start was received before. */
  add(size: number): number {
    const known = Math.min(size, this.total - this.#passed);
    this.#passed += size;
    this.total = Math.max(this.total, this.#passed);
    return known;
  }
}

export class StepPosition {
  /** Also the key of its message or call. */
  readonly key: string;
  readonly number: number;
  /** Its `index` in the current stream, once that has started it. */
  index: number | undefined;
  readonly chars: Received;
  /** Citations, files and results, which come whole. */
  readonly items: Received;

  constructor(number: number, index: number | undefined, chars = 0, items = 0) {
    this.key = `${number}`;
    this.number = number;
    this.index = index;
    this.chars = new Received(chars);
    this.items = new Received(items);
  }

  newText(text: string): string {
    return text.slice(this.chars.add(text.length));
  }

  newItems<T>(items: T[]): T[] {
    return items.slice(this.items.add(items.length));
  }
}

export class InteractionPosition {
  eventId = "";
  #open: StepPosition[] = [];
  /** How many steps the model has begun, and how many of them the current stream has. */
  #begun = 0;
  #met = 0;
  /** The indexes of the current stream's open steps that hold nothing new. */
  readonly #ignored = new Set<number>();
  /** Set from a stream's beginning to its first step event. Even one that was asked to resume may replay. */
  #replays: "surely" | "maybe" | undefined;

  /** A cursor is the number of steps begun, four numbers for each open step, and the event's id after a space. */
  constructor(cursor = "0 ") {
    const space = cursor.indexOf(" ");
    const [begun, ...open] = cursor.slice(0, space).split(";");
    this.eventId = cursor.slice(space + 1);
    this.#begun = this.#met = Number(begun);
    for (const step of open) {
      const [number = 0, index, chars, items] = step.split(",").map(Number);
      this.#open.push(new StepPosition(number, index, chars, items));
    }
    this.reconnect();
  }

  get cursor(): string {
    let cursor = `${this.#begun}`;
    for (const { number, index = -1, chars, items } of this.#open) {
      cursor += `;${number},${index},${chars.total},${items.total}`;
    }
    return `${cursor} ${this.eventId}`;
  }

  /** Changes when anything new is read, and not with a replay. */
  get amount(): string {
    return [this.#begun, ...this.#open.map(({ chars, items }) => chars.total + items.total)].join();
  }

  /** Whether the current stream has yet to bring a step of the model's. */
  get isAtStart(): boolean {
    return this.#met === 0;
  }

  /** An event has been read. Its id is a place to resume from, unless a replay has yet to catch up. */
  pass(eventId: string | undefined): void {
    this.eventId = eventId && this.#replays !== "surely" && !this.#isBehind ? eventId : "";
  }

  get #isBehind(): boolean {
    return this.#met < this.#begun || this.#open.some(({ chars, items }) => chars.isBehind || items.isBehind);
  }

  /** Another stream follows. Without an event's id, it can only be a replay. */
  reconnect(): void {
    this.#replays = this.eventId || this.#begun === 0 ? "maybe" : "surely";
  }

  /** The stream has repeated its first event. */
  doubt(): void {
    this.#replays ??= "maybe";
  }

  /** To be called before a step starts, which may show that the stream is a replay. */
  checkReplay(index: number): void {
    if (this.#replays === "surely" || (this.#replays && index === 0)) this.rewind();
    this.#replays = undefined;
  }

  /** The stream starts again from its first step. */
  rewind(): void {
    this.#replays = undefined;
    this.#met = 0;
    this.#ignored.clear();
    for (const step of this.#open) {
      step.index = undefined;
      step.chars.rewind();
      step.items.rewind();
    }
  }

  ignore(index: number): void {
    this.stop(index);
    this.#ignored.add(index);
  }

  /** A step starts in the current stream. Gives it, unless it has stopped in an earlier one. */
  start(index: number): StepPosition | undefined {
    this.stop(index);
    const number = this.#met++;
    if (number === this.#begun) this.#open.push(new StepPosition(this.#begun++, index));
    const step = this.#open.find((step) => step.number === number);
    if (step) step.index = index;
    else this.#ignored.add(index);
    if (this.#open.length > MOST_OPEN) this.#open.shift();
    return step;
  }

  /** The step that a delta extends. One whose start is missing starts now. */
  at(index: number): StepPosition | undefined {
    this.#replays = undefined;
    for (const step of this.#open) if (step.index === index) return step;
    return this.#ignored.has(index) ? undefined : this.start(index);
  }

  stop(index: number): StepPosition | undefined {
    this.#ignored.delete(index);
    const at = this.#open.findIndex((step) => step.index === index);
    return at < 0 ? undefined : this.#open.splice(at, 1)[0];
  }
}

export const positionOf = perResponse(({ response }) => new InteractionPosition(response.cursor));
