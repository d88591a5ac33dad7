// The client's decisions against a scripted `fetch`. tests/e2e/browser.rs runs it in Chromium.
import assert from "node:assert/strict";
import { execSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import { gzipSync } from "node:zlib";
import { createClient } from "purgeline";

const file = (path) => readFileSync(new URL(path, import.meta.url));
const EMPTY = { m: 1024, h: 7, b: "", wide: [], age_ms: 0, settled_ms: 60_000 };

/** A client whose requests are logged as `plain`, `revalidate`, `fresh`, `write` or `sketch`. */
function scripted(sketch = {}, options = {}) {
  const site = { sketch: { ...EMPTY, ...sketch }, sketchHeaders: {}, keys: "p:1 p:*", cached: "a", current: "a", log: [] };
  const fetch = async (input, init) => {
    const request = new Request(input, init);
    if (request.url.includes("/v1/sketch")) {
      site.log.push("sketch");
      return Response.json(site.sketch, { headers: site.sketchHeaders });
    }
    const isFresh = request.url.includes("purgeline-fresh=");
    site.log.push(request.method !== "GET" ? "write" : isFresh ? "fresh" : request.cache === "no-cache" ? "revalidate" : "plain");
    const body = isFresh ? site.current : site.cached;
    site.mode = request.cache;
    const response = new Response(body, { headers: { "purgeline-keys": site.keys, etag: body, "purgeline-versions": `v${body}` } });
    return Object.defineProperty(response, "redirected", { value: site.redirected });
  };
  site.client = createClient({ sketch: "http://shop.test/v1/sketch", fetch, ...options });
  site.read = async (init, url = "http://shop.test/p") => {
    site.log = [];
    site.body = await (await site.client.fetch(url, init)).text();
    return site.log.filter((kind) => kind !== "sketch").join(" ");
  };
  return site;
}

test("reads the reference vectors", async () => {
  for (const { m, h, keys } of JSON.parse(file("../../../tests/data/sketch-vectors.json")).cases) {
    for (const { key, positions } of keys.filter(({ key }) => /^[!-~]+$/.test(key) && !/[*,]/.test(key))) {
      const reads = [positions, positions.filter((bit) => bit !== positions[0])].map((set) => {
        const bytes = Buffer.alloc(Math.ceil(m / 8));
        set.forEach((bit) => (bytes[bit >> 3] |= 1 << bit % 8));
        return Object.assign(scripted({ m, h, b: bytes.toString("base64") }), { keys: key }).read();
      });
      assert.deepEqual(await Promise.all(reads), ["plain revalidate", "plain"], key);
    }
  }
});

test("wide keys flag what they stand for, whether the caller or the response names it", async () => {
  for (const [wide, key, expected] of [
    ["s:*:*", "s:1:a b", "revalidate"],
    ["s:*:*", "s:1", "plain"],
    ["%C3%A9%2C:*", "é,:1", "revalidate"],
    ["home", "home", "revalidate"],
    ["ab*b", "ab", "plain"],
  ]) {
    assert.equal(await scripted({ wide: [wide] }).read({ keys: [key] }), expected, key);
  }
  const site = scripted({ wide: ["p:*"] });
  assert.deepEqual([await site.read(), await site.read()], ["plain revalidate", "revalidate"]);
  assert.equal(await site.read(undefined, "http://elsewhere.test/"), "plain");
});

test("neither a cached redirect nor an expired copy is trusted", async () => {
  assert.equal(await Object.assign(scripted(), { redirected: true }).read(), "plain revalidate");
  const site = scripted();
  await site.read({ cache: "force-cache" });
  assert.equal(site.mode, "default");
});

test("with no usable sketch everything is revalidated", async () => {
  for (const broken of [{ age_ms: 5001 }, { age_ms: undefined }, { b: "!" }, { b: undefined }, { m: 0 }, { wide: null }]) {
    assert.equal(await scripted(broken).read(), "revalidate", JSON.stringify(broken));
  }
  assert.equal(await Object.assign(scripted(), { sketchHeaders: { age: "5" } }).read(), "revalidate");
});

test("a lazy client counts age_ms, and an eager one asks unprompted", async (context) => {
  context.mock.timers.enable({ apis: ["Date", "setInterval"], now: 1e9 });
  const lazy = scripted({ age_ms: 3000 });
  const asks = async (elapsed) => {
    context.mock.timers.tick(elapsed);
    await lazy.read();
    return lazy.log.includes("sketch");
  };
  assert.deepEqual([await asks(0), await asks(1000), await asks(1001)], [true, false, true]);
  const eager = scripted({}, { refresh: "eager" });
  await eager.read();
  eager.log = [];
  context.mock.timers.tick(2000);
  await new Promise(setImmediate);
  eager.client.close();
  assert.deepEqual(eager.log, ["sketch"]);
});

test("a write is read past the caches, by the next page too, until it has settled", async (context) => {
  context.mock.timers.enable({ apis: ["Date"], now: 1e9 });
  let saved;
  const store = { get: () => saved, set: (text) => (saved = text) };
  const site = scripted({}, { store });
  await site.read({ method: "POST", keys: ["other:1"] });
  assert.equal(await site.read(), "plain");
  await site.read({ method: "POST" });
  assert.deepEqual([await site.read(), await scripted({}, { store }).read()], ["fresh", "plain fresh"]);
  context.mock.timers.tick(59_000);
  assert.equal(await site.read(), "fresh");
  context.mock.timers.tick(6000);
  assert.equal(await site.read(), "plain");
});

test("a cache that is behind never takes a reader back", async (context) => {
  context.mock.timers.enable({ apis: ["Date"], now: 1e9 });
  const site = Object.assign(scripted(), { cached: "b", current: "b" });
  await site.read();
  site.cached = "a";
  assert.deepEqual([await site.read(), site.body], ["plain fresh", "b"]);
  site.cached = "c";
  context.mock.timers.tick(61_000);
  assert.deepEqual([await site.read(), site.body], ["plain", "c"]);
});

test("a transaction collects every version that it read", async () => {
  const site = Object.assign(scripted(), { current: "b" });
  const transaction = await site.client.begin();
  await transaction.fetch("http://shop.test/p");
  await transaction.fetch("http://shop.test/q", { fresh: true });
  assert.deepEqual(transaction.readSet(), ["va", "vb"]);
});

test("packs with no dependency, in under 4 KB gzipped", () => {
  const [{ files }] = Object.values(JSON.parse(execSync("npm pack --dry-run --json --ignore-scripts")));
  for (const name of ["dist/index.js", "dist/worker.js", "dist/index.d.ts"]) {
    assert.ok(files.some(({ path }) => path === name), name);
    assert.ok(gzipSync(file(`../${name}`)).length < 4000, name);
  }
  assert.equal(JSON.parse(file("../package.json")).dependencies, undefined);
});
