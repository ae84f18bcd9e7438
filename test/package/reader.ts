import { reduceTranscript, subscribe, type Transcript } from "agent-stream-relay/client";

export async function readRun(url: string, stream: string, token: string): Promise<[string, Transcript]> {
  let text = "";
  let transcript: Transcript = [];
  for await (const event of subscribe({ url, stream, token, until: "run" })) {
    transcript = reduceTranscript(transcript, event);
    if (event.kind === "message.delta") text += event.data.text;
    // @ts-expect-error: `kind` narrows `data`, and a run has no text.
    if (event.kind === "run.completed") event.data.text;
  }
  return [text, transcript];
}
