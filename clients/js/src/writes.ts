/** Keeps a short text across page loads. */
export interface Store {
  get: () => string | null | undefined | Promise<string | null | undefined>;
  set: (text: string) => unknown;
}

/** When this browser last wrote each tag. The empty tag stands for all. */
type Times = Record<string, number>;

export interface Writes {
  /** Without `tags`, anything may have been written. */
  note: (tags?: string[]) => Promise<void>;
  /** Gives the test of whether a response with some tags could predate a write made since `settled`. */
  since: (settled: number) => Promise<(tags: string[]) => boolean>;
}

const MAX_TAGS = 100;

export function createWrites(store: Store): Writes {
  const times = new Map<string, number>();
  let floor = 0;

  /** Takes in what other tabs and earlier pages wrote. */
  async function load(): Promise<void> {
    try {
      for (const [tag, time] of Object.entries(JSON.parse((await store.get()) ?? "{}") as Times)) {
        if (time >= (times.get(tag) ?? floor)) times.set(tag, time);
      }
    } catch {
      // Storage may be forbidden or full; then writes are remembered for this page alone.
    }
    times.forEach((time, tag) => time < floor && times.delete(tag));
  }

  return {
    async note(tags = [""]) {
      await load();
      if (times.size + tags.length > MAX_TAGS) {
        times.clear();
        tags = [""];
      }
      for (const tag of tags) times.set(tag, Date.now());
      try {
        await store.set(JSON.stringify(Object.fromEntries(times)));
      } catch {
        // As above.
      }
    },
    async since(settled) {
      floor = Math.max(floor, settled);
      await load();
      const written = new Set(times.keys());
      return (tags) => tags.some((tag) => written.has("") || written.has(tag));
    },
  };
}
