import { describe, expect, it } from "vitest";
import { ingest, kindsOf, ofKind, transcriptOf } from "../support/events.ts";
import { differences, recordings } from "../support/recordings.ts";

const faults = recordings(process.env.FAULTS_DIR);
const unread = recordings(process.env.AGENTS_DIR).filter(({ expected }) => expected.dialect === "unread");

describe.skipIf(!faults.length)("streams from FAULTS_DIR", () => {
  const read = (name) => ingest([faults.find(({ expected }) => expected.file.includes(name)).bytes]);

  it.each(faults)("reads $expected.file as one run", ({ bytes, expected }) => {
    const relay = ingest([bytes]);
    expect(differences(relay, expected)).toEqual([]);
    expect(transcriptOf(relay.events)).toHaveLength(1);
    expect(relay.lines.join()).not.toMatch(/SYSPROMPT|SIGNATURE/);
  });

  it("holds what their notes ask for", () => {
    expect(transcriptOf(read("reason-comes-after").events)[0].error.code).toBe("rate_limit_exceeded");
    expect(kindsOf(read("empty-keepalive").events).filter((kind) => kind.startsWith("unknown."))).toEqual([]);
    const { events } = read("state-holds");
    expect(ofKind(events, "app.STATE_SNAPSHOT")[0].data.messages[1]).toEqual({ role: "user", content: "Hello" });
    expect(ofKind(events, "app.STATE_DELTA")[0].data[1]).toMatchObject({
      path: "/messages/1/content",
      value: "Hello again",
    });
  });
});

describe.skipIf(!unread.length)("formats from AGENTS_DIR that the relay does not read", () => {
  it.each(unread)("gives the text of $expected.file or a warning, and never the prompt", ({ bytes, expected }) => {
    for (const dialect of ["auto", null]) {
      const { events, lines, warnings } = ingest([bytes], dialect);
      const text = transcriptOf(events).flatMap((run) =>
        run.parts.filter(({ type }) => type === "text").map((part) => part.text),
      );
      if (warnings.length === 0) expect(text.join("")).toBe(expected.text);
      expect(lines.join()).not.toContain("SYSPROMPT");
    }
  });
});
