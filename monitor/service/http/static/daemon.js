// Asking the daemon.

/** Longer than a busy daemon takes to answer, and short enough that a dead line is soon told. */
const PATIENCE_MS = 10_000;

/** The daemon gave no answer of its own. */
export class Lost extends Error {}

export async function ask(view, query) {
  // Relative, for a proxy's prefix; and from the origin, as fetch refuses an address with a password in it.
  const address = new URL(`dashboard/${view}?${new URLSearchParams(query)}`, location.origin + location.pathname);
  let answer, content;
  try {
    answer = await fetch(address, { cache: "no-store", signal: AbortSignal.timeout(PATIENCE_MS) });
    content = await answer.json();
  } catch {
    throw new Lost(answer && !answer.ok ? `HTTP ${answer.status}` : "no answer");
  }
  if (!answer.ok) throw new Error(content.error ?? `HTTP ${answer.status}`);
  return content;
}
