import type { LogWriter } from "../log/writer.ts";
import type { Report } from "./overview.ts";

/** A repeat is recognised among this many of the latest reports. */
const REMEMBERED = 10_000;

/** The log of `@overview`. Each event keeps its report's id as its mark, so recognising repeats costs no row. */
export class OverviewLog {
  readonly #writer: LogWriter;
  /** Oldest first. */
  #ids = new Set<string>();
  #hasRecalled = false;

  constructor(writer: LogWriter) {
    this.#writer = writer;
  }

  /** Resolves once the reports are stored. Those of many streams share a batch. */
  async add(reports: Report[], mayRepeat: boolean): Promise<void> {
    if (mayRepeat && !this.#hasRecalled) this.#recall();
    const fresh = reports.filter(({ id }) => !this.#ids.has(id));
    for (const { id } of fresh) this.#ids.add(id);
    for (const id of this.#ids.values().take(Math.max(0, this.#ids.size - REMEMBERED))) this.#ids.delete(id);
    this.#writer.append(fresh.map(({ id, run }) => ({ draft: { kind: "overview.run", data: run }, mark: id })));
    await this.#writer.stored();
  }

  #recall(): void {
    const { log } = this.#writer;
    const stored = log.entries(Math.max(0, log.bounds.head - REMEMBERED)).map(({ mark }): string => JSON.parse(mark));
    this.#ids = new Set([...stored, ...this.#ids]);
    this.#hasRecalled = true;
  }
}
