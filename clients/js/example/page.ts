// Reads three products twice a second, and shows where each answer came from.
import { createClient } from "../src/index.js";
import { readSketch, type SketchBody } from "../src/sketch.js";

interface Product {
  name: string;
  price: string;
}

const client = createClient({ boundMs: 2000, refresh: "eager" });
const counts = { reads: 0, hits: 0 };

function part<T extends HTMLElement>(parent: ParentNode, selector: string): T {
  const found = parent.querySelector<T>(selector);
  if (!found) throw new Error(`the page has no ${selector}`);
  return found;
}

/** Resource timing shows no transfer for a response from the browser's own cache. */
const transfers = new Map<string, number>();
new PerformanceObserver((list) => {
  for (const entry of list.getEntries() as PerformanceResourceTiming[]) {
    transfers.set(new URL(entry.name).pathname, entry.transferSize);
  }
}).observe({ type: "resource" });

async function show(card: HTMLElement, path: string): Promise<void> {
  const response = await client.fetch(path);
  const { name, price } = (await response.json()) as Product;
  await new Promise((resolve) => setTimeout(resolve, 50));
  const isHit = transfers.get(path) === 0;
  counts.reads += 1;
  counts.hits += Number(isHit);
  part(card, "h2").textContent = name;
  part(card, ".price").textContent = price;
  part(card, ".source").textContent = isHit ? "browser cache, no request" : response.url.includes("?") ? "read past the caches" : "checked with the proxy";
  card.classList.toggle("hit", isHit);
}

/** An optimistic transaction: read through the caches, and let the commit check what was read. */
async function buy(product: number): Promise<string> {
  for (const fresh of [false, true]) {
    const transaction = await client.begin({ fresh });
    const { name, price } = (await (await transaction.fetch(`/products/${product}`)).json()) as Product;
    const body = JSON.stringify({ product, readSet: transaction.readSet() });
    const response = await client.fetch("/checkout", { method: "POST", body, keys: [] });
    if (response.ok) return `Bought a ${name.toLowerCase()} for ${price}.`;
    if (response.status !== 409) break;
  }
  return "Nothing was bought. Try again.";
}

async function drawSketch(): Promise<void> {
  const body = (await (await fetch("/v1/sketch")).json()) as SketchBody;
  const [canvas, bits] = [part<HTMLCanvasElement>(document, "canvas"), atob(body.b)];
  [canvas.width, canvas.height] = [128, body.m / 128];
  for (let bit = 0; bit < bits.length * 8; bit++) {
    if ((bits.charCodeAt(bit >> 3) >> (bit % 8)) & 1) canvas.getContext("2d")?.fillRect(bit % 128, bit >> 7, 1, 1);
  }
  const flagged = ["product:1", "product:2", "product:3"].filter(readSketch(body)).join(", ") || "no product";
  part(document, "#sketch").textContent = `${body.m} bits, ${body.age_ms} ms old. It flags ${flagged}.`;
  part(document, "#hits").textContent = `${counts.hits} of ${counts.reads} reads needed no request.`;
}

function repeat(work: () => Promise<void>): void {
  void work()
    .catch(console.error)
    .then(() => setTimeout(repeat, 500, work));
}

for (const id of [1, 2, 3]) {
  const path = `/products/${id}`;
  const card = part(document.importNode(part<HTMLTemplateElement>(document, "template").content, true), "article");
  part(document, "main").append(card);
  // Plain `fetch`, so that this page learns of the change only from the sketch, as any other visitor's would.
  part(card, ".raise").onclick = () => fetch(path, { method: "POST" });
  part(card, ".buy").onclick = async () => (part(document, "output").textContent = await buy(id));
  repeat(() => show(card, path));
}
repeat(drawSketch);
