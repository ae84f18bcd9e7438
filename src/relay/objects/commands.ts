// The Hub's side of every command. It parses, validates and hashes the body, which the Worker has only passed on.

import { attempt } from "../../base/errors.ts";
import { fromPortable, type Json, type Portable } from "../../base/json.ts";
import { atMost } from "../../base/time.ts";
import { bookmark } from "../../events/cursor.ts";
import type { Publication } from "../../events/types.ts";
import { cursorAt } from "../reads/backlog.ts";
import { CLAIM, EVENTS, NOTE_CHANGE, parseBody, QUEUED, RUN, toPublications, UNSENT } from "../runs/command-bodies.ts";
import type { IdempotencyKey, Taken } from "../runs/receipts.ts";
import type { StartRequest, SubmittedAnswers } from "../runs/requests.ts";
import type { IngestCall } from "./calls.ts";
import { type CommandBody, type CommandCall, type CommandResult, onceOf, parseAnswers } from "./command-calls.ts";
import type { WriteSide } from "./write-side.ts";

export type { CommandBody, CommandCall, CommandResult };

const DRAIN_MS = 3000;

export interface CommandHost {
  /** It is replaced after a deletion or a failed write. */
  writeSide(): WriteSide;
  /** Sets the Hub's alarm for whatever is due next. */
  schedule(): void;
}

type ParsedCommand = (writeSide: WriteSide) => Taken | { answer: object } | Promise<Taken | { answer: object }>;

const headOf = ({ position }: WriteSide): string => cursorAt(position, position.head);

/** Reads a command's body, and gives what carries the command out. */
async function commandIn(call: CommandCall, body: CommandBody): Promise<ParsedCommand> {
  switch (call.name) {
    case "runs": {
      const run = await parseBody(body, RUN);
      const once = await onceOf(call, run);
      return ({ commands }) => commands.start(run, once);
    }
    case "tool-outputs": {
      const answers = await parseAnswers(call, body);
      const once = await onceOf(call, answers);
      return ({ commands }) => commands.rounds.submit(answers, once, call);
    }
    case "publish": {
      const given = await parseBody(body, EVENTS);
      const [events, once] = [toPublications(given), await onceOf(call, given)];
      return (writeSide) => writeSide.publish(events, once);
    }
    case "round":
      return (writeSide) => ({ answer: { ...writeSide.commands.rounds.status(), cursor: headOf(writeSide) } });
    case "claim": {
      const request = await parseBody(body, CLAIM);
      return async ({ commands }) => ({ answer: { toolCallIds: await commands.rounds.claim(request) } });
    }
    case "queue": {
      const queued = await parseBody(body, QUEUED);
      const once = await onceOf(call, queued);
      return ({ commands }) => commands.rounds.enqueue(queued, once);
    }
    case "queue/fail": {
      const unsent = await parseBody(body, UNSENT);
      return ({ commands }) => commands.rounds.failQueued(unsent);
    }
    case "notes":
      return ({ notebook }) => ({ answer: notebook.read() });
    case "notes/change": {
      const change = await parseBody(body, NOTE_CHANGE);
      return ({ notebook }) => ({ answer: notebook.change(change) });
    }
  }
}

export class HubCommands {
  readonly #host: CommandHost;

  constructor(host: CommandHost) {
    this.#host = host;
  }

  async perform(call: CommandCall, body: CommandBody): Promise<CommandResult> {
    const command = await attempt(() => commandIn(call, body));
    return "problem" in command ? command : this.#give(command.value);
  }

  cancel(): Promise<CommandResult> {
    return this.#give(({ commands }) => commands.cancel());
  }

  async fetch({ dialect, ifBusy }: IngestCall, { body }: Request): Promise<Response> {
    const writeSide = this.#host.writeSide();
    const outcome = await attempt(async () => {
      const result = await writeSide.commands.ingest(body, dialect, ifBusy);
      return { cursor: headOf(writeSide), ...result };
    });
    // A caller that is still sending would see a broken connection instead of the refusal.
    if (body?.locked === false) await atMost(DRAIN_MS, body.pipeTo(new WritableStream()));
    return Response.json(outcome);
  }

  // The Workers of earlier releases parse a body themselves.

  start(run: Portable<StartRequest>, once: IdempotencyKey): Promise<CommandResult> {
    return this.#give(({ commands }) => commands.start(fromPortable(run), once));
  }

  submit(answers: Portable<SubmittedAnswers>, once: IdempotencyKey): Promise<CommandResult> {
    const seesCalls = !once.key.startsWith("token\n");
    return this.#give(({ commands }) => commands.rounds.submit(fromPortable(answers), once, { seesCalls }));
  }

  publish(events: Portable<Publication[]>, once: IdempotencyKey): Promise<CommandResult> {
    return this.#give((writeSide) => writeSide.publish(fromPortable(events), once));
  }

  async notePassedOn(pathname: string, body: Portable<Json>): Promise<void> {
    await attempt(() => this.#host.writeSide().commands.notePassedOn(pathname, fromPortable(body)));
  }

  async #give(command: ParsedCommand): Promise<CommandResult> {
    const writeSide = this.#host.writeSide();
    this.#host.schedule();
    const outcome = await attempt(() => command(writeSide));
    if ("problem" in outcome) return outcome;
    const { value } = outcome;
    if ("answer" in value) return { value: JSON.stringify(value.answer) };
    return { value: bookmark(writeSide.writer.epoch, value.seq), continues: value.continues };
  }
}
