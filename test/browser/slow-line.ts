import { once } from "node:events";
import { connect, createServer, type Socket } from "node:net";

/** A way to a loopback server on which each round trip takes `addedMs` longer. */
export async function slowLineTo(url: string, addedMs: number) {
  const sockets = new Set<Socket>();
  const dead = new WeakSet<Socket>();
  let [downUntil, trap] = [0, undefined];
  function drop(ms) {
    downUntil = Date.now() + ms;
    for (const socket of sockets) dead.add(socket);
  }
  const later = (act) => setTimeout(act, addedMs / 2);
  const server = createServer((near) => {
    const far = connect(Number(new URL(url).port), "127.0.0.1");
    near.on("data", (chunk) => trap?.(String(chunk)));
    for (const [from, to] of [
      [near, far],
      [far, near],
    ]) {
      sockets.add(from.setNoDelay());
      if (Date.now() < downUntil) dead.add(from);
      const pass = (act) => dead.has(from) || later(act);
      from.on("data", (chunk) => pass(() => to.write(chunk)));
      from.on("error", () => {}).on("close", () => sockets.delete(from) && pass(() => to.destroySoon()));
    }
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  const cut = () => {
    for (const socket of sockets) socket.destroy();
  };
  return {
    url: `http://127.0.0.1:${server.address().port}`,
    /** Breaks every connection that is open. */
    cut,
    /** Every connection that is open, or is opened within `ms`, carries nothing ever again, and nobody is told. */
    drop,
    /** Drops the line just as a request that matches is sent, and resolves then. */
    dropAt: (pattern, ms) =>
      new Promise<void>((resolve) => {
        trap = (sent) => {
          if (!pattern.test(sent)) return;
          trap = undefined;
          resolve(drop(ms));
        };
      }),
    stop() {
      server.close();
      cut();
    },
  };
}
