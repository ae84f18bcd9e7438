/**
 * The events that openai-python's reader makes of a text. Unlike an EventSource, it makes one of every block that has
 * any field, or that follows an id, and then parses the data as JSON.
 */
export function readAsPython(text: string) {
  const events: any[] = [];
  let lastId: string | undefined;
  let fields = new Map<string, string>();
  for (const line of text.split("\n").slice(0, -1)) {
    const [, name, value] = /^([^:]*):? ?(.*)$/.exec(line);
    if (name) fields.set(name, value);
    if (name === "id") lastId = value;
    if (line || (fields.size === 0 && !lastId)) continue;
    events.push(JSON.parse(fields.get("data") ?? ""));
    fields = new Map();
  }
  return events;
}
