// A service worker that gives a page's own requests the client's guarantees.
// Its URL may carry options: /worker.js?boundMs=2000&sketch=/v1/sketch
import { createClient } from "../src/index.js";

declare const self: ServiceWorkerGlobalScope;

const options = new URL(self.location.href).searchParams;
const WRITES = "/purgeline-writes";
const client = createClient({
  sketch: options.get("sketch") ?? undefined,
  boundMs: Number(options.get("boundMs") ?? 5000),
  // The browser stops an idle worker, and workers have no localStorage.
  store: {
    get: async () => (await caches.match(WRITES, { cacheName: "purgeline" }))?.text(),
    set: async (text) => (await caches.open("purgeline")).put(WRITES, new Response(text)),
  },
});

self.addEventListener("install", () => void self.skipWaiting());
self.addEventListener("activate", (event) => {
  event.waitUntil(self.clients.claim());
});
self.addEventListener("fetch", (event) => {
  const { request } = event;
  if (new URL(request.url).origin === self.location.origin && request.cache !== "only-if-cached") {
    event.respondWith(client.fetch(request));
  }
});
