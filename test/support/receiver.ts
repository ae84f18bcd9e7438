import { randomBytes } from "node:crypto";
import { Webhook } from "standardwebhooks";
import { startUpstream } from "./upstream.ts";

export const newWebhookSecret = () => `whsec_${randomBytes(32).toString("base64")}`;

/** Receives webhooks on loopback. `answer` replies to each delivery, and `true` means that it took it. */
export async function startReceiver(answer) {
  const server = await startUpstream();
  const secret = newWebhookSecret();
  const deliveries: any[] = [];
  const { path } = server.scene(async ({ text, headers, body }, reply) => {
    const delivery = { ...body.data, type: body.type, id: headers["webhook-id"], text, headers, at: Date.now() };
    try {
      new Webhook(secret).verify(text, headers);
      delivery.isVerified = true;
    } catch {
      delivery.isVerified = false;
    }
    deliveries.push(delivery);
    delivery.isTaken = (await answer(delivery, reply)) === true;
    if (delivery.isTaken) reply.raw(204, {});
  });
  return {
    vars: { WEBHOOK_URL: server.url + path, WEBHOOK_SECRET: secret },
    deliveries,
    /** The events of a stream that it has taken, in the order in which each first came. */
    takenFrom(stream) {
      const taken = deliveries.filter((delivery) => delivery.stream === stream && delivery.isTaken);
      return [...new Map(taken.map(({ id, event }) => [id, event])).values()];
    },
    stop: server.stop,
  };
}
