//! Starting, watching and ending processes.

use std::cell::Cell;
use std::fs::File;
use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use fastsecagg_net::{Tensors, files};
use fastsecagg_proto::wire::{self, Hello, Join, Message};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

pub const SERVER: &str = env!("CARGO_BIN_EXE_fastsecagg-server");
pub const CLIENT: &str = env!("CARGO_BIN_EXE_fastsecagg-client");
pub const TOOL: &str = env!("CARGO_BIN_EXE_fastsecagg");
/// Nothing here takes nearly this long. It turns a hang into a failure.
const PATIENCE: Duration = Duration::from_secs(50);

pub fn eventually<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(start.elapsed() < PATIENCE, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// A child that is killed, by its id, when the test ends.
pub struct Process {
    child: Child,
    stdout: PathBuf,
    stderr: PathBuf,
}

impl Process {
    pub fn out(&self) -> String {
        std::fs::read_to_string(&self.stdout).unwrap()
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(&self.stderr).unwrap()
    }

    pub fn await_log(&self, text: &str) {
        eventually(&format!("{text:?} in {}", self.stderr.display()), || {
            self.log().contains(text).then_some(())
        });
    }

    /// The address on a line of stdout that starts with `prefix`.
    pub fn announced(&mut self, prefix: &str) -> String {
        eventually(prefix, || {
            let (gone, out) = (self.child.try_wait().unwrap().is_some(), self.out());
            let found = out
                .split_inclusive('\n')
                .find_map(|line| line.strip_prefix(prefix)?.strip_suffix('\n'));
            assert!(found.is_some() || !gone, "{}", self.log());
            found.map(str::to_owned)
        })
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Kills it, and returns its whole log.
    pub fn kill(self) -> String {
        let log = self.stderr.clone();
        drop(self);
        std::fs::read_to_string(log).unwrap()
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn has_ended(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    pub fn code(&mut self) -> Option<i32> {
        eventually("an exit", || self.child.try_wait().unwrap()).code()
    }

    #[track_caller]
    pub fn exits(&mut self, code: i32, saying: &str) -> &mut Self {
        let (found, log) = (self.code(), self.log());
        assert!(
            found == Some(code) && log.contains(saying),
            "wanted {code} and {saying:?}, got {found:?}:\n{log}"
        );
        self
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}

/// A scratch directory in which all of a test's processes run.
pub struct Site {
    directory: tempfile::TempDir,
    started: Cell<usize>,
    /// The length of clients' vectors.
    pub length: usize,
    pub address: String,
}

impl Site {
    pub fn new(length: usize) -> Self {
        Self {
            directory: tempfile::tempdir().unwrap(),
            started: Cell::new(0),
            length,
            address: String::new(),
        }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), contents).unwrap();
    }

    pub fn text(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }

    pub fn json(&self, name: &str) -> Value {
        serde_json::from_str(&self.text(name)).unwrap()
    }

    /// Starts a command, after `prefix`, which may be a wrapper such as `taskset -c 0`.
    pub fn start(&self, prefix: &[&str], arguments: &str) -> Process {
        let number = self.started.replace(self.started.get() + 1);
        let [stdout, stderr] = ["out", "log"].map(|kind| self.path(&format!("{number}.{kind}")));
        let mut command = Command::new(prefix[0]);
        command
            .args(&prefix[1..])
            .args(arguments.split_whitespace())
            .current_dir(&self.directory)
            .env("TMPDIR", self.directory.path())
            .env("XDG_STATE_HOME", self.path("state"));
        command
            .stdin(Stdio::null())
            .stdout(File::create(&stdout).unwrap())
            .stderr(File::create(&stderr).unwrap());
        Process {
            child: command.spawn().unwrap(),
            stdout,
            stderr,
        }
    }

    pub fn server_with(&mut self, prefix: &[&str], arguments: &str) -> Process {
        let mut arguments = arguments.to_owned();
        for (flag, default) in [
            ("--listen", "127.0.0.1:0"),
            ("--output", "sum.npy"),
            ("--report", "report.json"),
            ("--length", &self.length.to_string()),
        ] {
            if !(arguments.contains(flag)
                || flag == "--length"
                    && (arguments.contains("--template") || arguments.contains("--base")))
            {
                arguments += &format!(" {flag} {default}");
            }
        }
        let mut server = self.start(prefix, &arguments);
        self.address = server.announced("listening on ");
        server
    }

    pub fn server(&mut self, arguments: &str) -> Process {
        self.server_with(&[SERVER], arguments)
    }

    /// Client `index` holds multiples of 1/8, which are summed exactly.
    pub fn values(&self, index: usize) -> Vec<f32> {
        (0..self.length)
            .map(|place| ((place * (2 * index + 1) + index * index) % 127) as f32 / 8.0 - 8.0)
            .collect()
    }

    pub fn input(&self, name: &str, index: usize) {
        files::write(
            &self.path(name),
            &Tensors::vector(&self.values(index)).unwrap(),
        )
        .unwrap();
    }

    /// Writes a vector that looks long finished, so that no client waits for it to settle.
    pub fn finished_input(&self, name: &str, values: &[f32]) {
        files::write(&self.path(name), &Tensors::vector(values).unwrap()).unwrap();
        File::open(self.path(name))
            .unwrap()
            .set_modified(std::time::UNIX_EPOCH)
            .unwrap();
    }

    /// The values of a file's first tensor.
    pub fn floats(&self, name: &str) -> Vec<f64> {
        files::read(&self.path(name)).unwrap().as_slice()[0].to_f64()
    }

    pub fn client_with(&self, prefix: &[&str], index: usize, arguments: &str) -> Process {
        self.input(&format!("c{index}.npy"), index);
        let mut arguments = arguments.to_owned();
        for (flag, default) in [
            ("--server ", self.address.clone()),
            ("--name ", format!("c{index}")),
            ("--input ", format!("c{index}.npy")),
        ] {
            if !arguments.contains(flag) {
                arguments += &format!(" {flag}{default}");
            }
        }
        self.start(prefix, &arguments)
    }

    pub fn client(&self, index: usize, arguments: &str) -> Process {
        self.client_with(&[CLIENT], index, arguments)
    }

    pub fn clients(&self, indices: std::ops::Range<usize>, arguments: &str) -> Vec<Process> {
        indices.map(|index| self.client(index, arguments)).collect()
    }

    pub fn included(&self) -> Vec<usize> {
        let names = self.json("report.json")["included"]
            .as_array()
            .unwrap()
            .clone();
        let mut indices: Vec<usize> = names
            .iter()
            .map(|name| name.as_str().unwrap()[1..].parse().unwrap())
            .collect();
        indices.sort_unstable();
        indices
    }

    #[track_caller]
    pub fn assert_holds_sum(&self, file: &str, clients: impl IntoIterator<Item = usize>) {
        let mut sum = vec![0.0; self.length];
        for index in clients {
            sum.iter_mut()
                .zip(self.values(index))
                .for_each(|(sum, value)| *sum += value);
        }
        assert!(
            files::read(&self.path(file)).unwrap().as_slice()[0].values() == Some(sum),
            "{file} is not the plain sum"
        );
    }

    /// The report names exactly these clients, and the output is their plain sum.
    #[track_caller]
    pub fn assert_sum(&self, clients: impl IntoIterator<Item = usize>) {
        assert_eq!(
            self.included(),
            clients.into_iter().collect::<Vec<_>>(),
            "{}",
            self.text("report.json")
        );
        self.assert_holds_sum("sum.npy", self.included());
    }

    /// The round and the reason that the report gives for a client.
    pub fn dropped(&self, name: &str) -> (u64, String) {
        let report = self.json("report.json");
        let entry = report["dropped"]
            .as_array()
            .unwrap()
            .iter()
            .find(|entry| entry["name"] == name);
        let entry = entry.unwrap_or_else(|| panic!("{name} was not dropped: {report:#}"));
        (
            entry["round"].as_u64().unwrap(),
            entry["reason"].as_str().unwrap().into(),
        )
    }
}

pub fn connect(address: &str) -> TcpStream {
    let socket = TcpStream::connect(address).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket
}

pub fn read_frame(socket: &mut impl Read) -> Option<Vec<u8>> {
    let mut prefix = [0; 4];
    socket.read_exact(&mut prefix).ok()?;
    let mut frame = prefix.to_vec();
    frame.resize(4 + u32::from_le_bytes(prefix) as usize, 0);
    socket.read_exact(&mut frame[4..]).ok().map(|()| frame)
}

/// A bare connection that has asked to join, and the offer that it got.
pub fn invited(address: &str, name: &str) -> (TcpStream, Vec<u8>) {
    let (mut socket, hello) = (
        connect(address),
        Hello {
            min_version: 1,
            max_version: 9,
            name: name.into(),
        },
    );
    socket
        .write_all(
            &[
                hello.to_frame(wire::MAGIC),
                Join { iteration: 0 }.to_frame(wire::NO_AGGREGATION),
            ]
            .concat(),
        )
        .unwrap();
    read_frame(&mut socket).unwrap();
    let offer = read_frame(&mut socket).unwrap();
    (socket, offer)
}

/// What a proxy does with each frame that passes.
pub type Meddler = Box<dyn FnMut(Vec<u8>, &mut TcpStream) -> std::io::Result<()> + Send>;

pub fn forward() -> Meddler {
    Box::new(|frame, to| to.write_all(&frame))
}

/// Carries one connection to the server, and returns the address for the client. It ends with
/// that connection.
pub fn proxy(server: &str, up: Meddler, down: Meddler) -> String {
    let (listener, server) = (TcpListener::bind("127.0.0.1:0").unwrap(), server.to_owned());
    let address = listener.local_addr().unwrap().to_string();
    std::thread::spawn(move || {
        let (client, server) = (listener.accept().unwrap().0, connect(&server));
        for (from, to, mut meddle) in [(&client, &server, up), (&server, &client, down)] {
            let (mut from, mut to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
            to.set_nodelay(true).unwrap();
            std::thread::spawn(move || {
                while read_frame(&mut from).is_some_and(|frame| meddle(frame, &mut to).is_ok()) {}
                let _ = to.shutdown(Shutdown::Write);
            });
        }
    });
    address
}

pub fn http_get(address: &str, path: &str) -> String {
    let (mut socket, mut response) = (connect(address), String::new());
    write!(socket, "GET {path} HTTP/1.1\r\nHost: test\r\n\r\n").unwrap();
    socket.read_to_string(&mut response).unwrap();
    response
}
