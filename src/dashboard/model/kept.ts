import { RELAY_URL } from "./address.ts";

export interface Kept<T> {
  read(): T | undefined;
  /** `undefined` removes the value. */
  write(value: T | undefined): void;
}

/** A value in the browser's storage. Where storage is blocked or full, nothing is kept and the page works on. */
export function kept<T>(storage: "localStorage" | "sessionStorage", name: string): Kept<T> {
  // One origin can have several relays, each under its own prefix.
  const key = `${RELAY_URL} ${name}`;
  return {
    read() {
      try {
        return JSON.parse(window[storage].getItem(key) ?? "null") ?? undefined;
      } catch {
        return undefined;
      }
    },
    write(value) {
      try {
        if (value === undefined) window[storage].removeItem(key);
        else window[storage].setItem(key, JSON.stringify(value));
      } catch {}
    },
  };
}
