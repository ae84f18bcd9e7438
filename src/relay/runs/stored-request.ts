// The request that a tool round sends again. It can hold a whole conversation and grows with each round, so storing it
// each time would cost the square of a run's length. Instead, a run's first request is stored whole, as the document
// "request", and each later one as its difference from the one before, as "request:1", "request:2" and so on.

import { fromPortable, type Json } from "../../base/json.ts";
import type { LogWriter } from "../log/writer.ts";

/** For each field of the new request, in its order: that it is the same, what its list has gained, or its value. */
type Difference = ([field: string] | [field: string, how: "add" | "set", value: unknown])[];

const isSame = (one: unknown, other: unknown): boolean =>
  one === other || JSON.stringify(one) === JSON.stringify(other);

function differenceOf(before: Json, after: Json): Difference {
  return Object.entries(after)
    .filter(([, value]) => value !== undefined)
    .map(([field, value]) => {
      const earlier = Object.hasOwn(before, field) ? before[field] : undefined;
      if (Array.isArray(earlier) && Array.isArray(value)) {
        const hasGrown = earlier.length < value.length && earlier.every((entry, index) => isSame(entry, value[index]));
        if (hasGrown) return [field, "add", value.slice(earlier.length)];
      }
      return isSame(earlier, value) ? [field] : [field, "set", value];
    });
}

function withDifference(before: Json, difference: Difference): Json {
  const fields = difference.map(([field, how, value]) => {
    if (how === "add") return [field, (before[field] as unknown[]).concat(value)];
    return [field, how === "set" ? value : before[field]];
  });
  return Object.fromEntries(fields);
}

const nameOf = (part: number): string => (part === 0 ? "request" : `request:${part}`);

/** The part of the stored state that says how many differences there are. */
export interface RequestNotes {
  requestDifferences?: number;
}

export class StoredRequest {
  readonly #writer: LogWriter;
  readonly #notes: RequestNotes;
  /** What the documents add up to, once it has been read or written. */
  #stored: Json | undefined;
  /** Most runs never wait, so their request is never stored. */
  #unstored: Json | undefined;
  /** Whether the documents hold an earlier request of the same run. */
  #isOfOpenRun = true;

  constructor(writer: LogWriter, notes: RequestNotes) {
    this.#writer = writer;
    this.#notes = notes;
  }

  get body(): Json {
    return this.#unstored ?? this.#read();
  }

  /** Takes the open run's newest request. */
  keep(body: Json): void {
    this.#unstored = body;
  }

  /** A new run begins, whose requests have nothing to do with those before. */
  forget(): void {
    this.#stored = this.#unstored = undefined;
    this.#isOfOpenRun = false;
  }

  /** Has the newest request stored with the next write. */
  store(): void {
    const body = this.#unstored;
    if (!body) return;
    const count = this.#notes.requestDifferences ?? 0;
    const difference = this.#isOfOpenRun ? differenceOf(this.#read(), body) : undefined;
    // Where no conversation has grown, the differences would only pile up.
    if (difference?.some(([, how]) => how === "add")) {
      this.#writer.stage(nameOf(count + 1), JSON.stringify(difference));
      this.#notes.requestDifferences = count + 1;
    } else {
      for (let part = 1; part <= count; part++) this.#writer.stage(nameOf(part), "");
      this.#writer.stage(nameOf(0), JSON.stringify(body));
      this.#notes.requestDifferences = undefined;
    }
    this.#stored = body;
    this.#unstored = undefined;
    this.#isOfOpenRun = true;
  }

  #read(): Json {
    if (this.#stored) return this.#stored;
    const { log } = this.#writer;
    let body = fromPortable<Json>(log.documentText(nameOf(0)) ?? {});
    for (let part = 1; part <= (this.#notes.requestDifferences ?? 0); part++) {
      body = withDifference(body, fromPortable<Difference>(log.documentText(nameOf(part)) ?? []));
    }
    this.#stored = body;
    return body;
  }
}
