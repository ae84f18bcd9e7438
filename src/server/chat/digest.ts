/** 32 hexadecimal digits that stand for any text, where only few characters are allowed. */
export async function digestOf(text: string): Promise<string> {
  // JSON keeps lone surrogates apart, which UTF-8 would not.
  const hash = await crypto.subtle.digest("SHA-256", new TextEncoder().encode(JSON.stringify(text)));
  return Array.from(new Uint8Array(hash, 0, 16), (byte) => byte.toString(16).padStart(2, "0")).join("");
}
