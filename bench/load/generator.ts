import { fork } from "node:child_process";
import { join } from "node:path";
import { own } from "../../harness/leftovers.ts";
import { Calls } from "../calls.ts";
import type { Audience } from "./audience.ts";
import type { Call, Method, Reply } from "./process.ts";

/** An `Audience` in a process of its own, so that its work delays neither the upstream nor another audience. */
export interface Generator extends AsyncDisposable {
  pid: number;
  call<M extends Method>(method: M, ...args: Parameters<Audience[M]>): Promise<Awaited<ReturnType<Audience[M]>>>;
}

export function startGenerator(): Generator {
  const child = fork(join(import.meta.dirname, "process.ts"));
  const calls = new Calls();
  child.on("message", ({ id, result, error }: Reply) => calls.answer(id, result, error));
  child.on("exit", () => calls.end("The load generator ended."));
  return {
    pid: child.pid as number,
    call: (method, ...args) => calls.make((id) => child.send({ id, method, args } satisfies Call)),
    [Symbol.asyncDispose]: own(child),
  };
}
