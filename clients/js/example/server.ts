// The shop's origin. It sets no caching header: the proxy in front of it does.
import { readFile } from "node:fs/promises";
import { createServer, type IncomingMessage, type ServerResponse } from "node:http";
import pg from "pg";

interface Order {
  product: number;
  readSet: string[];
}

const MAX_BODY_BYTES = 65_536;
const pool = new pg.Pool({ connectionString: process.env.DATABASE_URL });
pool.on("error", console.error);

function reply(response: ServerResponse, status: number, body: unknown): void {
  response.writeHead(status, { "Content-Type": "application/json" }).end(JSON.stringify(body));
}

async function bodyOf(request: IncomingMessage): Promise<unknown> {
  let text = "";
  for await (const chunk of request.setEncoding("utf8")) {
    text += chunk as string;
    if (text.length > MAX_BODY_BYTES) throw new RangeError("the body is too large");
  }
  return JSON.parse(text);
}

async function getProduct(id: string, response: ServerResponse): Promise<void> {
  const { rows } = await pool.query<{ name: string; price: string; version: string }>(
    "SELECT name, price, purgeline.version(p, p.xmin) AS version FROM products p WHERE id = $1",
    [id],
  );
  if (!rows[0]) return reply(response, 404, { error: "there is no such product" });
  const { version, ...product } = rows[0];
  response.setHeader("Purgeline-Versions", version);
  reply(response, 200, product);
}

/** Sells one, but only if all that the browser read is still true. */
async function checkOut({ product, readSet }: Order, response: ServerResponse): Promise<void> {
  const database = await pool.connect();
  try {
    await database.query("BEGIN");
    await database.query("SELECT purgeline.validate($1, 'products')", [readSet]);
    await database.query("UPDATE stock SET quantity = quantity - 1 WHERE product_id = $1", [product]);
    await database.query("COMMIT");
    reply(response, 200, {});
  } catch (error) {
    await database.query("ROLLBACK");
    if (!(error instanceof pg.DatabaseError && error.code === "40001")) throw error;
    reply(response, 409, { error: error.message });
  } finally {
    database.release();
  }
}

async function route(request: IncomingMessage, response: ServerResponse): Promise<void> {
  const path = request.url?.split("?")[0] ?? "/";
  const id = /^\/products\/(\d{1,9})$/.exec(path)?.[1];
  const file = new Map([
    ["/", "../index.html"],
    ["/page.js", "page.js"],
    ["/worker.js", "../../dist/worker.js"],
    ["/purgeline.js", "../../dist/index.js"],
  ]).get(path);
  if (id && request.method === "POST") {
    await pool.query("UPDATE products SET price = price + 1 WHERE id = $1", [id]);
    reply(response, 200, {});
  } else if (id) {
    await getProduct(id, response);
  } else if (path === "/checkout" && request.method === "POST") {
    await checkOut((await bodyOf(request)) as Order, response);
  } else if (file) {
    const content = await readFile(new URL(file, import.meta.url));
    response.writeHead(200, { "Content-Type": path === "/" ? "text/html" : "text/javascript" }).end(content);
  } else {
    reply(response, 404, { error: "there is no such page" });
  }
}

createServer((request, response) => {
  route(request, response).catch((error: unknown) => {
    console.error(error);
    reply(response, 500, { error: "the request failed" });
  });
}).listen(Number(process.env.PORT), "127.0.0.1");
