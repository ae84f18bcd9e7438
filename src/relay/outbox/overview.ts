// A stream's side of `@overview`: which of its events are news there, and what is told of them.

import { atMost } from "../../base/time.ts";
import { isTerminal, phaseOf } from "../../events/kinds.ts";
import { type Failure, isRunEvent, type RunSummary } from "../../events/types.ts";
import { toEvent } from "../log/entry.ts";
import { ANSWER_MS, type DeliveryFailure, type Destination, RETRY_SECONDS } from "./destination.ts";
import { type LatestCommand, RunTimer, type RunTimes } from "./overview-timing.ts";

export interface Report {
  /** The same for a repeat, and for no other report. */
  id: string;
  run: RunSummary;
}

/** The last report on each run that is open, and on the one that ended last. */
type Reported = (Pick<RunSummary, "runId" | "status" | "model"> & { id: string; times?: RunTimes })[];

export type SendReports = (reports: Report[], mayRepeat: boolean) => Promise<void>;

const MOST_CHARS = { name: 128, message: 200 };
/** A feed can leave runs open without end. */
const MOST_REMEMBERED = 100;

/** Where an error begins to quote a prompt or a tool's arguments: a quotation mark, a bracket or a new line. */
const QUOTATION = /["`“„«‘「{[<\r\n]|(?<!\w)'/;

const isOver = ({ status }: { status: string }): boolean => isTerminal(`run.${status}`);

const statusOf = (kind: string): string =>
  kind === "run.requires_action" || isTerminal(kind) ? phaseOf(kind) : "in_progress";

/** A run that has ended can only start again, as when a recording is played twice. */
function isNews(kind: string, last: { status: string } | undefined): boolean {
  if (!last) return true;
  return isOver(last) ? kind === "run.created" : last.status !== statusOf(kind);
}

function withoutQuotes({ code, message }: Failure): Failure {
  const [said = ""] = message.slice(0, MOST_CHARS.message).toWellFormed().split(QUOTATION);
  return { code: code.slice(0, MOST_CHARS.name), message: said.length < message.length ? `${said}…` : message };
}

export function overviewOf(
  stream: string,
  sendReports: SendReports,
  latest: LatestCommand,
): Destination<Report, Reported> {
  const timer = new RunTimer(latest);
  return {
    filter: { include: ["run.*"], exclude: ["run.cancelling"] },
    itemsPerRequest: 200,
    // The Free plan allows an invocation 1,000 requests to other objects.
    requestsPerAlarm: 500,
    retryMs: RETRY_SECONDS * 1000,

    observe: (entries) => timer.observe(entries),

    itemFor(entry, reported = []) {
      const event = toEvent(entry);
      const { id, runId, kind } = event;
      if (!runId || !isRunEvent(event)) return undefined;
      const status = statusOf(kind);
      const last = reported.find((run) => run.runId === runId);
      if (!isNews(kind, last)) return undefined;
      const { usage, error } = event.data;
      const model = event.data.model?.slice(0, MOST_CHARS.name) ?? last?.model;
      const times = timer.timesOf(runId) ?? (kind === "run.created" ? undefined : last?.times);
      const firstTokenMs = times?.firstTokenMs;
      const durationMs = times && isTerminal(kind) ? event.ts - times.startedAt : undefined;
      const others = reported.filter((run) => run !== last && !isOver(run));
      return {
        item: {
          id: `${stream}/${id}`,
          run: { stream, runId, status, model, usage, firstTokenMs, durationMs, error: error && withoutQuotes(error) },
        },
        memo: [...others, { id, runId, status, model, times }].slice(-MOST_REMEMBERED),
      };
    },

    async send(reports, mayRepeat) {
      let refusal: DeliveryFailure | undefined = { cause: "The overview is overloaded or restarting." };
      const deliver = async (): Promise<void> => {
        await sendReports(reports, mayRepeat);
        refusal = undefined;
      };
      await atMost(ANSWER_MS, deliver());
      return refusal;
    },

    lastItems(pending, reported = []) {
      const cancelled = reported
        .filter((run) => !isOver(run))
        .map(({ id, runId, model, times }) => ({
          id: `${stream}/${id}/end`,
          run: { stream, runId, status: "cancelled", model, firstTokenMs: times?.firstTokenMs },
        }));
      return [...pending, ...cancelled];
    },
  };
}
