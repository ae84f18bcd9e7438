import { once } from "node:events";
import { connect, createServer, type Socket } from "node:net";

/** A loopback connection to a local port, which a test can cut. */
export async function startLine(port: number) {
  const sockets = new Set<Socket>();
  const line = {
    url: "",
    /** The address at its far end. */
    direct: `http://127.0.0.1:${port}`,
    /** While this is set, what the server sends is lost. */
    isDeaf: false,
    /** The line is cut once, in place of passing on this text. */
    cutsAt: "",
    cut() {
      for (const socket of sockets) socket.destroy();
      line.isDeaf = false;
      line.cutsAt = "";
    },
    stop() {
      server.close();
      line.cut();
    },
  };
  const server = createServer((near) => {
    const far = connect(port, "127.0.0.1");
    near.pipe(far);
    far.on("data", (chunk) => {
      if (line.cutsAt && chunk.includes(line.cutsAt)) line.cut();
      else if (!line.isDeaf) near.write(chunk);
    });
    for (const [one, other] of [
      [near, far],
      [far, near],
    ]) {
      sockets.add(one);
      one.on("error", () => {});
      one.on("close", () => {
        sockets.delete(one);
        other.end();
      });
    }
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  line.url = `http://127.0.0.1:${server.address().port}`;
  return line;
}
