use std::io::{BufRead, BufReader, Write};
use std::process::ChildStdout;

use serde_json::{Value, json};

use super::*;

/// Headless Chromium with one page.
pub struct Browser {
    process: Process,
    answers: BufReader<ChildStdout>,
}

impl Browser {
    pub fn open(url: &str) -> Browser {
        let mut command = Command::new("node");
        command.arg(repository("clients/js/test/browser.js"));
        let mut process =
            Process::spawn_with(command.stdin(Stdio::piped()).stdout(Stdio::piped()), Signal::TERM);
        let answers = BufReader::new(process.child.stdout.take().unwrap());
        let mut browser = Browser { process, answers };
        browser.go(url);
        browser
    }

    pub fn go(&mut self, url: &str) {
        self.ask("open", url.into());
    }

    /// Runs the body of an async function in the page.
    #[track_caller]
    pub fn run(&mut self, code: &str) -> Value {
        self.ask("run", code.into())
    }

    #[track_caller]
    pub fn await_text(&mut self, text: &str) {
        wait_until(text, || {
            self.run("return document.body.innerText").as_str().unwrap().contains(text)
        });
    }

    /// Saves the page, narrow and wide, under `target/tmp` for a person to look at.
    pub fn photograph(&mut self, name: &str) {
        for width in [380, 1100] {
            let path = format!("{}/{name}-{width}.png", env!("CARGO_TARGET_TMPDIR"));
            self.ask("screenshot", json!({ "path": path, "width": width }));
            let fits = self.run("return document.documentElement.scrollWidth <= innerWidth");
            assert_eq!(fits, true, "the page is wider than {width} pixels");
        }
    }

    #[track_caller]
    fn ask(&mut self, command: &str, argument: Value) -> Value {
        writeln!(self.process.child.stdin.as_ref().unwrap(), "{}", json!([command, argument]))
            .unwrap();
        let mut line = String::new();
        self.answers.read_line(&mut line).unwrap();
        let mut answer: Value =
            serde_json::from_str(&line).expect("Chromium did not start: run scripts/test");
        assert!(answer["error"].is_null(), "{argument}: {}", answer["error"]);
        answer["value"].take()
    }
}

impl Drop for Browser {
    /// At the end of its input it closes Chromium and removes the profile.
    fn drop(&mut self) {
        drop(self.process.child.stdin.take());
        let _ = self.process.child.wait();
    }
}
