import type { Script, Turn } from "../../demo/stand-in/script.ts";
import type { Random } from "./random.ts";

// Few words, so that texts repeat themselves and a recovery cannot find its place by searching.
const WORDS = ["tide", "tide", "the", "naïve", "東京", "🌊", '"quoted"', "back\\slash", "\n\n", "data:", "id: 7\r\n"];

export function randomScript(random: Random): Script {
  const words = (min: number, max: number) => random.some(min, max, () => random.pick(WORDS)).join(" ");
  const call = (index: number) => ({ name: `tool_${index}`, arguments: { text: words(2, 8), index } });
  const say = (): Turn => ({ say: [words(5, 30), { title: "Tides", url: "https://example.com/tides" }, words(1, 20)] });
  const turns: (() => Turn)[] = [
    say,
    () => ({ call: random.some(1, 3, call) }),
    () => ({ call: [call(0)] }),
    () => ({ approve: [{ ...call(0), server: "harbour", output: words(1, 5) }] }),
  ];
  return [...random.some(0, 3, () => random.pick(turns)()), say()];
}

/** Its tool outputs, if they are large, fill the buffers of a subscriber who does not read. */
export const FLOOD: Script = [
  ...Array.from({ length: 6 }, (_, page) => ({ call: [{ name: "read_archive", arguments: { page } }] })),
  { say: "That was the whole archive." },
];
