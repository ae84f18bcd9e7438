// Runs the checks in order. One that builds on a failed check is skipped, so that each fault is named once.

import { messageOf } from "../base/errors.ts";
import { unlessAborted } from "../client/retry.ts";
import { CHECKS, type Check } from "./checks.ts";
import { CheckFailure, CheckSkipped } from "./outcomes.ts";
import type { CheckReport } from "./report.ts";
import { ScratchStream } from "./scratch.ts";

interface CheckOptions {
  url: string;
  key: string;
  isQuick: boolean;
  signal: AbortSignal;
}

const CLEAN_UP = "Clean-up";

export async function runChecks({ url, key, isQuick, signal }: CheckOptions, report: CheckReport): Promise<void> {
  const scratch = new ScratchStream(url, key);
  const passed = new Set<Check>();
  report.say(`Checking ${url}`, "");
  for (const check of CHECKS) {
    const { name, needs } = check;
    try {
      if (needs && !passed.has(needs)) throw new CheckSkipped(`It needs "${needs.name}" to pass.`);
      if (check.waits && isQuick) throw new CheckSkipped("It is left out with --quick.");
      report.begin(name, check.waits);
      report.result("ok", name, await unlessAborted(check.run(scratch), signal));
      passed.add(check);
    } catch (error) {
      if (signal.aborted) break;
      explain(error, name, report);
    } finally {
      scratch.hangUp();
    }
  }
  await cleanUp(scratch, report);
  report.finish(signal.aborted);
}

function explain(error: unknown, name: string, report: CheckReport): void {
  if (error instanceof CheckSkipped) report.result("skipped", name, error.message);
  else report.result("FAILED", name, messageOf(error), error instanceof CheckFailure ? error.fix : undefined);
}

async function cleanUp(scratch: ScratchStream, report: CheckReport): Promise<void> {
  report.begin(CLEAN_UP);
  try {
    if (await scratch.delete()) report.result("ok", CLEAN_UP, "The scratch stream is deleted.");
  } catch (error) {
    const fix = `Send DELETE /v1/streams/${scratch.id}, or leave the stream to expire.`;
    report.result("FAILED", CLEAN_UP, messageOf(error), fix);
  }
}
