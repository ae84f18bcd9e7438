/** A small number that tells texts apart (FNV-1a). With a text's digest as `seed`, it is that of both texts joined. */
export function digest(text: string, seed = 0x11c9dc5): number {
  let hash = seed;
  // Thirty bits fit the engine's small integers, which need no allocation.
  for (let at = 0; at < text.length; at++) hash = Math.imul(hash ^ text.charCodeAt(at), 0x1000193) & 0x3fffffff;
  return hash;
}
