// The overview cuts a failure's message short, and subscribers are not told all of a refusal. The key reads both whole.

import { useSignal } from "@preact/signals";
import type { VNode } from "preact";
import { useEffect } from "preact/hooks";
import type { Operator } from "../../model/operator.ts";
import type { RunFailure } from "../../model/streams.ts";
import { useTask } from "../../widgets/form.tsx";
import { clipped } from "../../widgets/format.ts";

/** A stream's last error is this failure's if the two are noted within this time. */
const SAME_FAILURE_MS = 2000;

async function reasonOf(operator: Operator, stream: string, { runId, ts }: RunFailure): Promise<string> {
  const [told, { upstream }] = await Promise.all([operator.errorOf(stream, runId), operator.status(stream)]);
  const { lastError } = upstream;
  const noted = lastError && Math.abs(lastError.ts - ts) <= SAME_FAILURE_MS ? lastError : undefined;
  const messages = new Set([told?.message, noted?.message].filter(Boolean));
  return [...messages].join("\n") || "The stream no longer holds this run.";
}

export function Reason({
  operator,
  stream,
  failure,
}: {
  operator: Operator;
  stream: string;
  failure: RunFailure;
}): VNode {
  const text = useSignal("");
  const reading = useTask();
  useEffect(() => {
    void reading.run(async () => (text.value = await reasonOf(operator, stream, failure)));
  }, [failure]);
  return reading.alert ?? <p role="status">{clipped(text.value || "Reading…")}</p>;
}
