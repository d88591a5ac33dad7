import { readSketch, type SketchBody } from "./sketch.js";

/** A sketch, with its ages turned into times on this machine's clock. */
export interface View {
  flags: (tag: string) => boolean;
  /** Every commit before this time has been purged from every shared cache. */
  settled: number;
  /** How long ago it last covered every commit. */
  age: () => number;
}

export interface Source {
  /** A sketch within the bound, if one can be had in time. */
  current: () => Promise<View | undefined>;
  refresh: () => Promise<void>;
}

/** A failed or useless sketch is not asked for again within this time, or the bound if that is less. */
const PAUSE_MS = 1000;

export function createSource(send: typeof fetch, url: URL, boundMs: number, timeoutMs: number): Source {
  let view: View | undefined;
  let pending: Promise<void> | undefined;
  let failedAt: number | undefined;
  const usable = (): View | undefined => (view && view.age() <= boundMs ? view : undefined);

  async function load(): Promise<void> {
    const [wall, steady] = [Date.now(), performance.now()];
    try {
      const response = await send(url, { cache: "no-store", signal: AbortSignal.timeout(timeoutMs) });
      const body = (await response.json()) as SketchBody;
      // A CDN may have kept it, and rounds its age down.
      const header = response.headers.get("age");
      const kept = Number(header) ? (Number(header) + 1) * 1000 : 0;
      view = {
        flags: readSketch(body),
        settled: wall - kept - body.settled_ms,
        // One clock can be set back, and the other stands still while the machine sleeps.
        age: () => body.age_ms + kept + Math.max(Date.now() - wall, performance.now() - steady),
      };
    } catch {
      // The last sketch stays, and ages.
    }
    failedAt = usable() ? undefined : performance.now();
    pending = undefined;
  }

  const refresh = (): Promise<void> => (pending ??= Promise.resolve().then(load));
  return {
    refresh,
    async current() {
      if (usable()) return view;
      // After a failure, reads revalidate at once rather than each wait for the next attempt.
      if (failedAt === undefined) await refresh();
      else if (performance.now() - failedAt > Math.min(PAUSE_MS, boundMs)) void refresh();
      return usable();
    },
  };
}
