// An AG-UI agent shares its state as a snapshot and then as JSON patches, and the state often holds its prompt. What is
// private is blanked in place, so that the patches' paths still hold. A path does not tell whether it leads into a
// system message, so the relay applies the patches to a copy of the state, and looks.

import { isObject, type Json, list, str } from "../../../base/json.ts";
import { LIMITS } from "../../../base/limits.ts";
import type { DecodeContext } from "../../normalize/decoder.ts";
import { blank, isInstruction, isPrivateField, withPrivateBlanked } from "../../normalize/private.ts";

type Holder = Json | unknown[];

/** An object or list on the way to a patched value, with the key that leads on from it. */
type PathStep = { holder: Holder | undefined; key: string };

/** Without the state, as after a restart, the inside of a message may be that of a system message. */
const INTO_MESSAGE = /messages\/\d+\/(content|parts|text|kwargs)(\/|$)/i;

const LABEL = /\/(role|type|id)$/;

/** Each stream's state, under the key "", and how many characters have gone into it. */
const states = new WeakMap<DecodeContext, { root: Json; chars: number }>();

const asHolder = (value: unknown): Holder | undefined => (isObject(value) || Array.isArray(value) ? value : undefined);

const childOf = ({ holder, key }: PathStep): unknown => holder && Object.getOwnPropertyDescriptor(holder, key)?.value;

/** A copy that patches may change. Large integers cannot be cloned, and no value but a text matters here. */
const copyOf = (value: unknown): unknown => JSON.parse(JSON.stringify(value ?? null));

export function blankSnapshot(snapshot: unknown, chars: number, out: DecodeContext): unknown {
  states.set(out, { root: { "": copyOf(snapshot) }, chars });
  return withPrivateBlanked(snapshot);
}

export function blankPatch(patch: unknown, chars: number, out: DecodeContext): unknown {
  if (!Array.isArray(patch)) return withPrivateBlanked(patch);
  const state = states.get(out) ?? { root: {}, chars: 0 };
  state.chars += chars;
  if (state.chars > LIMITS.keptChars) states.delete(out);
  else states.set(out, state);
  // A message's role may be patched after its content, so all is applied before anything is judged.
  const applied = list(patch).map((operation) => ({ operation, steps: apply(operation, state.root) }));
  return applied.map(({ operation, steps }) => {
    if (!("value" in operation)) return operation;
    const path = str(operation.path) ?? "";
    const isPrivate = leadsToPrivate(steps, path) && !LABEL.test(path);
    return {
      ...operation,
      value: isPrivate ? blank(operation.value) : withPrivateBlanked(operation.value, path === ""),
    };
  });
}

function leadsToPrivate(steps: PathStep[], path: string): boolean {
  if (steps.some(({ holder }) => !holder) && INTO_MESSAGE.test(path)) return true;
  return steps.some(({ holder = {}, key }, depth) => {
    if (Array.isArray(holder)) return false;
    // The field may have gone again, or be unknown.
    return isInstruction(holder) || isPrivateField({ [key]: "", ...holder }, key, depth === 1);
  });
}

function walk(path: unknown, root: Json): PathStep[] {
  const keys = (str(path) ?? "").split("/", LIMITS.jsonDepth);
  const steps: PathStep[] = [];
  let holder: Holder | undefined = root;
  for (const escaped of keys) {
    const step: PathStep = { holder, key: escaped.replaceAll("~1", "/").replaceAll("~0", "~") };
    steps.push(step);
    holder = asHolder(childOf(step));
  }
  return steps;
}

/** Applies one operation as far as its paths lead anywhere. Gives the way to its target. */
function apply({ op, path, from, value }: Json, root: Json): PathStep[] {
  const source = op === "move" || op === "copy" ? walk(from, root).at(-1) : undefined;
  const added = source ? childOf(source) : value;
  if (source && op === "move") remove(source);
  const steps = walk(path, root);
  const target = steps.at(-1);
  if (!target || op === "test") return steps;
  if (op === "remove" || op === "replace") remove(target);
  // A copy shares its value, as a patch that doubled the state again and again would otherwise fill the memory.
  if (op !== "remove") insert(target, source ? added : copyOf(added));
  return steps;
}

function remove({ holder, key }: PathStep): void {
  if (Array.isArray(holder)) holder.splice(Number(key), 1);
  else if (holder) delete holder[key];
}

function insert({ holder, key }: PathStep, value: unknown): void {
  if (Array.isArray(holder)) holder.splice(key === "-" ? holder.length : Number(key), 0, value);
  // An assignment to `__proto__` would set no field.
  else if (holder) Object.defineProperty(holder, key, { value, enumerable: true, writable: true, configurable: true });
}
