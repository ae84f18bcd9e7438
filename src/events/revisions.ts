/** A user's message says that it is an edit in `revises`, or as a UI message in its `metadata`. */
interface Revisable {
  id: string;
  revises?: boolean;
  metadata?: unknown;
}

const isEdit = ({ revises, metadata }: Revisable): boolean =>
  revises === true || (metadata as Revisable | undefined)?.revises === true;

/**
 * The conversation as it stands. A message whose id has come before takes the place of that one and of all that followed
 * it, which is how a log that only grows holds an edit, or a question that is asked again. Given only the last part of a
 * conversation, an edit whose original is not there has it further back, and so replaces all that came before it here.
 */
export function withRevisions<T extends Revisable>(messages: readonly T[]): T[] {
  const kept: T[] = [];
  const places = new Map<string, number>();
  for (const message of messages) {
    const place = places.get(message.id) ?? (isEdit(message) ? 0 : kept.length);
    for (const { id } of kept.splice(place)) places.delete(id);
    places.set(message.id, kept.push(message) - 1);
  }
  return kept;
}
