import { attempt, RelayError, unwrap } from "../base/errors.ts";
import { atMost } from "../base/time.ts";
import { persist } from "./exchange.ts";
import type { Recorder } from "./recorder.ts";
import type { Supervisor } from "./supervisor.ts";

/** How long an upstream may take to confirm a cancellation on its stream. */
const CONFIRMING_MS = 10_000;

/** Tells the upstream if it can be told, then ends the run. Returns the `seq` after which its last events come. */
export async function cancelRun(recorder: Recorder, supervisor: Supervisor, isIngesting: boolean): Promise<number> {
  const { state, journal } = recorder;
  supervisor.noticeRestart();
  await supervisor.named();
  if (state.phase === "starting") {
    throw new RelayError("run_active", "The upstream has not answered yet, so there is nothing to cancel. Try again.");
  }
  const after = journal.head;
  if (!state.run?.active && !isIngesting) throw new RelayError("no_run", "No run is active on this stream.");

  const control = supervisor.control();
  const call = control?.protocol.cancel(control);
  if (control && call) {
    const outcome = await attempt(() => persist(() => control.upstream.json(call)));
    const mayHaveMoved = "problem" in outcome && !supervisor.task && state.phase === "waiting";
    if (mayHaveMoved)
      await supervisor.begin((signal) => supervisor.lookAgain(signal).then(() => supervisor.conclude()));
    if (!state.run?.active) return after;
    unwrap(outcome);
  }

  state.cancelled = true;
  journal.commit();
  const { task } = supervisor;
  if (!task) supervisor.conclude();
  else if (call && control?.protocol.streamsCancellation && state.phase === "streaming") {
    atMost(CONFIRMING_MS, task.done).then(() => task.controller.abort());
  } else {
    task.controller.abort();
    await task.done;
  }
  return after;
}
