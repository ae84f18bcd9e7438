import { ANSWERS } from "../events.ts";
import { type Status, streamId } from "../systems/relay.ts";
import { cpuWatch, settle } from "../usage.ts";
import { medianOf, type RelayTrial } from "./trial.ts";

const DELTAS = 5000;
const WARM_UPS = 2;
const ANSWERS_TIMED = 5;

/** The relay's own work for a delta: answers that arrive all at once are read, normalized and stored. */
export function deltas(dialect: keyof typeof ANSWERS): RelayTrial {
  return async ({ system, profile }) => {
    await using relay = await system.start({ streams: 0, profile });
    const answer = ANSWERS[dialect](DELTAS).join("");
    let streams = 0;

    async function ingest(): Promise<number> {
      const stream = streamId(streams++);
      const used = cpuWatch(relay.pid);
      await relay.request(`${stream}/ingest?dialect=${dialect}`, answer);
      const micros = (1000 * used()) / DELTAS;
      const { head } = (await relay.request<Status>(stream)).log;
      if (head < DELTAS) throw new Error(`${head} events came of ${DELTAS} deltas`);
      return micros;
    }

    await medianOf(WARM_UPS, ingest);
    await settle(relay.pid);
    await relay.inspector?.startProfile();
    const cpuMicrosPerUpstreamEvent = await medianOf(ANSWERS_TIMED, ingest);
    return { figures: { cpuMicrosPerUpstreamEvent }, profile: await relay.inspector?.stopProfile() };
  };
}
