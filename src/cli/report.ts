// All that the command prints. Its lines quote what a server has answered, so they lose the key and control characters.

import { redact } from "../base/redact.ts";

type Verdict = "ok" | "FAILED" | "skipped";

interface Terminal {
  isTTY?: boolean;
  write(text: string): void;
}

const NAME_WIDTH = 22;
const CLEAR_LINE = "\r\x1b[2K";

export class CheckReport {
  readonly #terminal: Terminal;
  readonly #secrets: readonly string[];
  readonly #counts: Record<Verdict, number> = { ok: 0, FAILED: 0, skipped: 0 };

  constructor(terminal: Terminal, secrets: readonly string[]) {
    this.#terminal = terminal;
    this.#secrets = secrets;
  }

  get hasFailed(): boolean {
    return this.#counts.FAILED > 0;
  }

  say(...lines: string[]): void {
    const text = lines.map((line) => `${redact(line, this.#secrets).replace(/\p{Cc}+/gu, " ")}\n`).join("");
    this.#terminal.write(this.#terminal.isTTY ? CLEAR_LINE + text : text);
  }

  /** On a terminal, the check's result takes this line's place. A file gets the results alone. */
  begin(name: string, doing = ""): void {
    if (this.#terminal.isTTY) this.#terminal.write(CLEAR_LINE + row("...", name, doing));
  }

  result(verdict: Verdict, name: string, detail: string, fix?: string): void {
    this.#counts[verdict]++;
    this.say(row(verdict, name, detail), ...(fix ? [row("", "", `Fix: ${fix}`)] : []));
  }

  finish(wasInterrupted: boolean): void {
    const { ok, FAILED, skipped } = this.#counts;
    this.say("", `${wasInterrupted ? "Interrupted: " : ""}${ok} passed, ${FAILED} failed, ${skipped} skipped.`);
  }
}

const row = (mark: string, name: string, detail: string): string =>
  `${mark.padEnd(8)}${name.padEnd(NAME_WIDTH)}${detail}`;
