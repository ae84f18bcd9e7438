/**
 * The conversation as it stands. A message whose id has come before takes the place of that one and of all that followed
 * it, which is how a log that only grows holds an edit, or a question that is asked again.
 */
export function withRevisions<T extends { id: string }>(messages: readonly T[]): T[] {
  const kept: T[] = [];
  const places = new Map<string, number>();
  for (const message of messages) {
    for (const { id } of kept.splice(places.get(message.id) ?? kept.length)) places.delete(id);
    places.set(message.id, kept.push(message) - 1);
  }
  return kept;
}
