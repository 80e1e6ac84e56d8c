//! A stretch of network that can be cut, and that gives a restarted server the same address.

use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

#[derive(Default)]
struct Wires {
    server: Option<String>,
    sockets: Vec<TcpStream>,
    closed: bool,
}

pub struct Cutter {
    pub address: String,
    wires: Arc<Mutex<Wires>>,
}

impl Cutter {
    pub fn new(server: &str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let cutter = Self {
            address: listener.local_addr().unwrap().to_string(),
            wires: Arc::default(),
        };
        cutter.lead_to(Some(server));
        let wires = cutter.wires.clone();
        std::thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let mut wires = wires.lock().unwrap();
                if wires.closed {
                    return;
                }
                if let Some(Ok(server)) = wires.server.as_ref().map(TcpStream::connect) {
                    carry(&client, &server);
                    carry(&server, &client);
                    wires.sockets.extend([client, server]);
                }
            }
        });
        cutter
    }

    /// Cuts, and sends later connections to this server.
    pub fn lead_to(&self, server: Option<&str>) {
        self.wires.lock().unwrap().server = server.map(str::to_owned);
        self.cut();
    }

    pub fn cut(&self) {
        for socket in self.wires.lock().unwrap().sockets.drain(..) {
            let _ = socket.shutdown(Shutdown::Both);
        }
    }
}

impl Drop for Cutter {
    fn drop(&mut self) {
        self.lead_to(None);
        self.wires.lock().unwrap().closed = true;
        let _ = TcpStream::connect(&self.address);
    }
}

fn carry(from: &TcpStream, to: &TcpStream) {
    let mut from = from.try_clone().unwrap();
    let mut to = to.try_clone().unwrap();
    let _ = to.set_nodelay(true);
    std::thread::spawn(move || {
        let _ = std::io::copy(&mut from, &mut to);
        let _ = to.shutdown(Shutdown::Write);
    });
}
