import { once } from "node:events";
import { connect, createServer, type Socket } from "node:net";

/** A way to a loopback server on which each round trip takes `addedMs` longer. */
export async function slowLineTo(url: string, addedMs: number) {
  const sockets = new Set<Socket>();
  const later = (act) => setTimeout(act, addedMs / 2);
  const server = createServer((near) => {
    const far = connect(Number(new URL(url).port), "127.0.0.1");
    for (const [from, to] of [
      [near, far],
      [far, near],
    ]) {
      sockets.add(from.setNoDelay());
      from.on("data", (chunk) => later(() => to.write(chunk)));
      from.on("error", () => {}).on("close", () => sockets.delete(from) && later(() => to.destroySoon()));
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
    stop() {
      server.close();
      cut();
    },
  };
}
