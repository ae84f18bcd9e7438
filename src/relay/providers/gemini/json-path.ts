import { isObject, type Json } from "../../../base/json.ts";
import { LIMITS } from "../../../base/limits.ts";

const PATH_STEP = /\[(\d+)\]|\['([^']*)'\]|\["([^"]*)"\]|\.([^.[]+)/g;

/** Changes the value at a path such as `$.stops[0].name`. Tells whether the path leads anywhere. */
export function update(root: Json, path: string, change: (old: unknown) => unknown): boolean {
  const keys = [...path.matchAll(PATH_STEP)].map(([, index, ...names]) => (index ? Number(index) : names.join("")));
  if (keys.length > LIMITS.jsonDepth) return false;
  let holder: unknown = root;
  for (const [depth, key] of keys.entries()) {
    const fits = typeof key === "number" ? Array.isArray(holder) && key <= holder.length : isObject(holder);
    if (!fits) return false;
    const old = Object.getOwnPropertyDescriptor(holder, key)?.value;
    const next = keys[depth + 1];
    const empty = typeof next === "number" ? [] : {};
    const value = next === undefined ? change(old) : (old ?? empty);
    // An assignment to `__proto__` would set no field.
    Object.defineProperty(holder, key, { value, enumerable: true, writable: true, configurable: true });
    holder = value;
  }
  return keys.length > 0;
}
