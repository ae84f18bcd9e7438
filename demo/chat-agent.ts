// What the stand-in says to what a user types. It is no model: it picks a script by the words that were typed.
import { obj, parseJson } from "../src/base/json.ts";
import type { Script, ScriptWriter } from "./stand-in/index.ts";

const STORY = [
  "Every night the keeper of the Cabo Raso light wrote down what the sea had done, and every morning three people came to ask. The baker wanted the wind, the pilot wanted the swell, and the child wanted to know whether there had been whales.",
  "For years she told each of them the whole night from the start. Her voice wore thin, and whoever came late got a shorter story than whoever came early.",
  "One winter she nailed the logbook to the door instead. The baker read it at four, the pilot at six and the child after school, each from the line where they had stopped the day before. Nobody missed a word, and nobody heard one twice.",
  "The keeper slept until noon. There had been whales.",
].join("\n\n");

function weather(prompt: string): Script {
  const city = /\b(?:in|for|at) ([\p{L} '-]+)/iu.exec(prompt)?.[1]?.trim() ?? "Lisbon";
  const report = ([output]: unknown[]): Script => {
    const { celsius, sky } = obj(parseJson(String(output)).value);
    return [{ say: sky ? `It is ${celsius} °C and ${sky} in ${city}.` : `I could not get the weather for ${city}.` }];
  };
  return [{ call: [{ name: "get_weather", arguments: { city } }] }, { react: report }];
}

const booking = (): Script => [
  { say: "There is a table at Taberna do Mar at 20:00. Booking it needs your approval." },
  {
    approve: [
      {
        server: "restaurants",
        name: "book_table",
        arguments: { place: "Taberna do Mar", time: "20:00", guests: 2 },
        output: '{"confirmation":"TM-2041"}',
      },
    ],
  },
  {
    react: ([approved]) => [
      { say: approved ? "Booked. Your confirmation is TM-2041." : "All right, I have booked nothing." },
    ],
  },
];

const memory: ScriptWriter = (_prompt, earlier) => [
  {
    say: earlier.length
      ? `You have said: ${earlier.map((text) => `“${text}”`).join(", ")}.`
      : "This is your first message.",
  },
];

const SCRIPTS: [RegExp, ScriptWriter][] = [
  [/weather|forecast/i, weather],
  [/\b(book|reserve|approval)\b/i, booking],
  [/\b(story|long)\b/i, () => [{ say: STORY }]],
  [/\b(remember|earlier|said)\b/i, memory],
  [/^fail$/i, () => [{ fail: { code: "server_error", message: "The agent failed, as you asked." } }]],
  [/^\S+$/, (word) => [{ say: word }]],
];

const fallback: ScriptWriter = (prompt) => [
  { say: `You wrote “${prompt}”. I am only a stand-in, but I can look up the weather, book a table or tell a story.` },
];

export const chatAgent: ScriptWriter = (prompt, earlier) =>
  (SCRIPTS.find(([words]) => words.test(prompt))?.[1] ?? fallback)(prompt, earlier);
