import { Audience } from "./audience.ts";

export type Method = keyof Audience;

export interface Call {
  id: number;
  method: Method;
  args: unknown[];
}

export interface Reply {
  id: number;
  result?: unknown;
  error?: string;
}

const audience = new Audience();
const reply = (message: Reply): unknown => process.send?.(message);

process.on("message", async ({ id, method, args }: Call) => {
  try {
    reply({ id, result: await Reflect.apply(audience[method], audience, args) });
  } catch (error) {
    reply({ id, error: (error as Error).message });
  }
});

process.on("disconnect", () => process.exit());
