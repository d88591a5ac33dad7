use super::*;

pub struct Redis {
    pub process: Process,
    pub port: u16,
    _folder: tempfile::TempDir,
}

impl Redis {
    pub fn start() -> Redis {
        Redis::on(free_port(), &[])
    }

    pub fn on(port: u16, options: &[&str]) -> Redis {
        let folder = scratch();
        let mut command = Command::new("redis-server");
        command
            .current_dir(folder.path())
            .args(["--bind", "127.0.0.1", "--save", "", "--port", &port.to_string()])
            .args(options);
        Redis {
            process: Process::spawn(&mut command, Signal::KILL).await_port(port),
            port,
            _folder: folder,
        }
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    pub fn query<T: redis::FromRedisValue>(&self, words: &[&str]) -> T {
        redis::Cmd::new().arg(words).query(&mut redis::Client::open(self.url()).unwrap()).unwrap()
    }

    pub fn set(&self, keys: &[&str]) {
        keys.iter().for_each(|key| self.query(&["SET", key, "cached"]));
    }

    pub fn has(&self, key: &str) -> bool {
        self.query(&["EXISTS", key])
    }
}

pub struct Varnish {
    _process: Process,
    pub port: u16,
    _folder: tempfile::TempDir,
}

impl Varnish {
    /// With the shipped VCL.
    pub fn start(origin: u16) -> Varnish {
        Varnish::with(origin, r#"acl purgeline { "127.0.0.1"; } include "./purgeline.vcl";"#)
    }

    pub fn with(origin: u16, vcl: &str) -> Varnish {
        let (folder, port) = (scratch(), free_port());
        let main = folder.path().join("main.vcl");
        std::fs::copy(repository("pipelines/purgeline.vcl"), folder.path().join("purgeline.vcl"))
            .unwrap();
        std::fs::write(&main, format!("vcl 4.1;\nbackend origin {{ .host = \"127.0.0.1\"; .port = \"{origin}\"; }}\n{vcl}\n")).unwrap();
        let mut command = Command::new("varnishd");
        command.args([
            "-F",
            "-j",
            "none",
            "-T",
            "none",
            "-s",
            "malloc,16m",
            "-p",
            "vsl_space=1m",
            "-p",
            "thread_pool_min=10",
            "-a",
            &format!("127.0.0.1:{port}"),
        ]);
        command.arg("-n").arg(folder.path().join("work")).arg("-f").arg(main);
        Varnish {
            _process: Process::spawn(&mut command, Signal::TERM).await_port(port),
            port,
            _folder: folder,
        }
    }

    pub fn url(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }

    pub fn get(&self, path: &str) -> String {
        http()
            .get(format!("{}{path}", self.url()))
            .header("host", "shop.example")
            .send()
            .unwrap()
            .text()
            .unwrap()
    }
}
