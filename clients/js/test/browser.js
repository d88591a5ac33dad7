// Lets the end-to-end tests drive Chromium: a JSON command a line in, a JSON answer a line out.
import { execSync } from "node:child_process";
import { createInterface } from "node:readline";
import { chromium } from "playwright-core";

const executablePath = process.env.CHROMIUM ?? execSync("command -v chromium || command -v chromium-browser").toString().trim();
const args = ["--disable-quic", "--disable-gpu", "--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"];
// An empty path gives a temporary profile, whose cache is on disk as a visitor's is.
const context = await chromium.launchPersistentContext("", { executablePath, args });
const page = await context.newPage();
page.on("pageerror", (error) => console.error(error));

const commands = {
  open: async (url) => (await page.goto(url)).status(),
  run: (code) => page.evaluate(`(async () => { ${code} })()`),
  async screenshot({ path, width }) {
    await page.setViewportSize({ width, height: 600 });
    await page.screenshot({ path, fullPage: true });
  },
};

for await (const line of createInterface({ input: process.stdin })) {
  const [name, argument] = JSON.parse(line);
  const answer = await commands[name](argument).then((value) => ({ value }), (error) => ({ error: String(error) }));
  console.log(JSON.stringify(answer));
}
await context.close();
