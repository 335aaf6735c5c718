//! Programs that run for as long as their owner, each with a folder and ports of its own.

use std::fs::File;
use std::net::{TcpListener, UdpSocket};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::Duration;

pub use rustix::process::Signal;
use tempfile::TempDir;

pub fn in_checkout(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

/// Installs the program if it is missing.
pub fn tool(name: &str) -> PathBuf {
    let found = Command::new(in_checkout("scripts/tool"))
        .arg(name)
        .stderr(Stdio::inherit())
        .output()
        .expect("scripts/tool runs");
    assert!(found.status.success(), "{name} is missing and could not be installed");
    String::from_utf8_lossy(&found.stdout).trim().into()
}

/// A loopback port that stays ours while its server restarts.
pub struct Port {
    pub number: u16,
    /// Every stand on the machine takes the UDP port first, so no two pick the same number.
    _claim: UdpSocket,
}

impl Port {
    pub fn reserve() -> Self {
        loop {
            // Below the range from which the system numbers outgoing connections.
            let number = rand::random_range(11_000..32_000);
            if let Ok(claim) = UdpSocket::bind(("127.0.0.1", number))
                && TcpListener::bind(("127.0.0.1", number)).is_ok()
            {
                // A child that was being forked just then may hold the probe for a moment.
                while std::net::TcpStream::connect(("127.0.0.1", number)).is_ok() {
                    std::thread::yield_now();
                }
                return Self { number, _claim: claim };
            }
        }
    }

    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.number)
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.address())
    }
}

pub struct Process {
    command: Command,
    child: Option<Child>,
    pub folder: TempDir,
}

impl Process {
    /// It is not yet started.
    pub fn new(program: &Path, arguments: &[&str]) -> Self {
        let folder = TempDir::new().expect("a temporary folder");
        let mut command = Command::new(program);
        command.args(arguments).current_dir(folder.path()).stdin(Stdio::null());
        Self { command, child: None, folder }
    }

    /// One of `streamcut-eval`'s own commands.
    pub fn of_our_own(arguments: &[&str]) -> Self {
        Self::new(&std::env::current_exe().expect("this program's path"), arguments)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> PathBuf {
        let (draft, path) = (self.folder.path().join(".draft"), self.folder.path().join(name));
        std::fs::write(&draft, contents).and_then(|()| std::fs::rename(draft, &path)).expect("the folder takes a file");
        path
    }

    /// `stdout` and `stderr` hold all that the program has printed, over restarts too.
    pub fn read(&self, name: &str) -> String {
        String::from_utf8_lossy(&std::fs::read(self.folder.path().join(name)).unwrap_or_default()).into_owned()
    }

    pub fn start(&mut self) {
        self.kill();
        let log =
            |name| File::options().create(true).append(true).open(self.folder.path().join(name)).expect("a log file");
        let started = self.command.stdout(log("stdout")).stderr(log("stderr")).spawn();
        self.child =
            Some(started.unwrap_or_else(|error| panic!("cannot start {:?}: {error}", self.command.get_program())));
    }

    /// Starts it, and waits until it takes connections on each port.
    pub async fn listening_on(mut self, ports: &[&Port]) -> Self {
        self.start();
        for port in ports {
            let listens = async || {
                self.assert_running();
                tokio::net::TcpStream::connect(port.address()).await.is_ok()
            };
            crate::eventually("the program listens", listens).await;
        }
        self
    }

    pub fn id(&self) -> u32 {
        self.child.as_ref().expect("it is running").id()
    }

    pub fn resident_bytes(&self) -> f64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.id())).expect("Linux");
        let kib = status.lines().find_map(|line| line.strip_prefix("VmRSS:")?.split_whitespace().next()?.parse().ok());
        kib.map(|kib: f64| kib * 1024.0).expect("VmRSS")
    }

    /// Of the threads that are running now. The scheduler counts nanoseconds, where `stat` counts ticks of 10 ms.
    pub fn cpu_time(&self) -> Duration {
        let of_thread = |thread: std::fs::DirEntry| {
            std::fs::read_to_string(thread.path().join("schedstat")).ok()?.split(' ').next()?.parse::<u64>().ok()
        };
        let threads = std::fs::read_dir(format!("/proc/{}/task", self.id())).expect("Linux");
        Duration::from_nanos(threads.flatten().filter_map(of_thread).sum())
    }

    pub fn signal(&self, signal: Signal) {
        if let Some(child) = &self.child {
            let _ = rustix::process::kill_process(rustix::process::Pid::from_child(child), signal);
        }
    }

    pub fn kill(&mut self) {
        if let Some(mut child) = self.child.take() {
            let _ = child.kill().and_then(|()| child.wait());
        }
    }

    pub fn assert_running(&mut self) {
        let status = self.child.as_mut().and_then(|child| child.try_wait().ok()?);
        assert!(status.is_none(), "{:?} ended with {status:?}", self.command.get_program());
    }

    pub async fn exited(&mut self) -> ExitStatus {
        let mut status = None;
        let has_exited = async || {
            status = self.child.as_mut().and_then(|child| child.try_wait().ok()?);
            status.is_some()
        };
        crate::eventually("the program exits", has_exited).await;
        self.child = None;
        status.expect("it has exited")
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            let output = self.read("stdout") + &self.read("stderr");
            let last: Vec<_> = output.lines().rev().take(12).collect();
            eprintln!("--- the last words of {:?}", self.command.get_program());
            last.iter().rev().for_each(|line| eprintln!("{}", &line[..line.floor_char_boundary(400)]));
        }
    }
}
