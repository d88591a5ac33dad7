/** The body of `GET /v1/sketch`. */
export interface SketchBody {
  m: number;
  h: number;
  b: string;
  wide: string[];
  age_ms: number;
  settled_ms: number;
}

const bytesOf = (text: string): Uint8Array => new TextEncoder().encode(text);
const rotate = (word: number, bits: number): number => (word << bits) | (word >>> (32 - bits));
const scramble = (word: number): number => Math.imul(rotate(Math.imul(word, 0xcc9e2d51), 15), 0x1b873593);

/** MurmurHash3, x86, 32 bits. */
function murmur3(bytes: Uint8Array, hash: number): number {
  let word = 0;
  bytes.forEach((byte, at) => {
    word |= byte << ((at % 4) * 8);
    if (at % 4 === 3) {
      hash = (Math.imul(rotate(hash ^ scramble(word), 13), 5) + 0xe6546b64) | 0;
      word = 0;
    }
  });
  hash ^= scramble(word) ^ bytes.length;
  hash = Math.imul(hash ^ (hash >>> 16), 0x85ebca6b);
  hash = Math.imul(hash ^ (hash >>> 13), 0xc2b2ae35);
  return (hash ^ (hash >>> 16)) >>> 0;
}

/** A key as headers and the sketch spell it. */
export function tagOf(key: string): string {
  const spell = (byte: number): string =>
    byte > 32 && byte < 127 && ![37, 42, 44].includes(byte)
      ? String.fromCharCode(byte)
      : `%${byte.toString(16).toUpperCase().padStart(2, "0")}`;
  return Array.from(bytesOf(key), spell).join("");
}

/** Whether the wide tag, such as `product:*`, stands for `tag`. */
function covers(wide: string, tag: string): boolean {
  const [first = "", ...rest] = wide.split("*");
  const last = rest.pop();
  if (last === undefined) return wide === tag;
  let at = first.length;
  const follows = (part: string): boolean => {
    const found = tag.indexOf(part, at);
    at = found + part.length;
    return found >= 0;
  };
  return tag.startsWith(first) && rest.every(follows) && tag.slice(at).endsWith(last);
}

/** Gives the test of whether a copy with some tag may be stale. Throws if `body` is no sketch. */
export function readSketch({ m, h, b, wide }: SketchBody): (tag: string) => boolean {
  if (!(m > 0 && h > 0 && h < 64 && Array.isArray(wide) && typeof b === "string")) {
    throw new TypeError("this is not a Cache Sketch");
  }
  const bits = atob(b);
  return (tag) => {
    if (wide.some((rule) => covers(rule, tag))) return true;
    // The list is exact, and one false positive here would flag a whole rule.
    if (tag.includes("*")) return false;
    const bytes = bytesOf(tag);
    const first = murmur3(bytes, 0);
    const step = murmur3(bytes, first);
    for (let probe = 0; probe < h; probe++) {
      const bit = (first + probe * step) % m;
      if (!((bits.charCodeAt(bit >>> 3) >> (bit % 8)) & 1)) return false;
    }
    return true;
  };
}
