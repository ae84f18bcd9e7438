// With `store: false` the upstream forgets an interaction, and a tool round has to send its steps back whole, with
// their signatures. This file puts them together from the stream.

import { int, isObject, type Json, obj, parseExact, str } from "../../../base/json.ts";
import { type Frame, withExactIntegers } from "../../normalize/decoder.ts";
import { ReplyBudget } from "../../normalize/reply.ts";
import { perResponse, type RunBuilder } from "../../normalize/run-builder.ts";

const stateOf = perResponse(() => ({ budget: new ReplyBudget(), steps: new Map<number | undefined, Json>() }));

export function gather(frame: Frame, builder: RunBuilder): void {
  const { budget, steps } = stateOf(builder);
  const type = obj(frame.body.delta).type;
  const isText = type === "text" || type === "arguments_delta";
  const { index, step: started, delta } = (isText ? frame : withExactIntegers(frame)).body;
  if (!budget.allows(frame.data.length)) return;
  if (isObject(started)) steps.set(int(index), { ...started });
  const step = steps.get(int(index));
  if (step && isObject(delta)) extend(step, delta);
}

function extend(step: Json, { type, ...fields }: Json): void {
  if (type === "arguments_delta") step.arguments = (str(step.arguments) ?? "") + (str(fields.arguments) ?? "");
  else if (type === "thought_summary") append(step, "summary", obj(fields.content));
  else if (type === "thought_signature" || type === step.type) Object.assign(step, fields);
  else if (type !== "text_annotation_delta") append(step, "content", { type, ...fields });
}

function append(step: Json, field: string, part: Json): void {
  const parts: unknown[] = Array.isArray(step[field]) ? step[field] : [];
  const last = obj(parts.at(-1));
  if (part.type === "text" && last.type === "text") last.text = (str(last.text) ?? "") + (str(part.text) ?? "");
  else parts.push(part);
  step[field] = parts;
}

export function replyOf(builder: RunBuilder): Json | undefined {
  const { budget, steps } = stateOf(builder);
  const whole = [...steps.values()].map(({ signature, ...step }) => {
    const input = typeof step.arguments === "string" ? obj(parseExact(step.arguments).value) : step.arguments;
    // A step opens with an empty signature whether or not it gets one.
    return { ...step, arguments: input, signature: signature || undefined };
  });
  return budget.ifWhole({ steps: whole }, builder.out);
}
